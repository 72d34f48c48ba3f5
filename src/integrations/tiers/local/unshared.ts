/**
 * Values loaded while the server could not be read. It may hold something else for their keys, put
 * there earlier, and no message will say so. Once it answers, each gives way to what it holds. If it
 * holds nothing the value stays, so a server that comes and goes causes no more loads.
 *
 * The same goes for a key whose loads the server keeps turning down. Once, that is a write beating a
 * load. Twice running, it is a full Redis that evicts the lease, and a write's message still drops it.
 */

import { performance } from 'node:perf_hooks';
import { clearTimeout } from 'node:timers';
import { ignore } from '../../../support/ignore.js';
import { backgroundTimeout } from '../../../support/no-context.js';
import type { Address } from '../format.js';
import { type RemoteStore } from '../remote-store.js';
import type { LocalCopies } from './local-copies.js';

/** Their longest life, which covers those forgotten through a thread's end or the limit below. */
export const UNSHARED_TTL_MS = 60_000;
const MOST_REMEMBERED = 10_000;
const ASK_EVERY_MS = 250;
const KEYS_PER_ROUND = 100;

type Remembered<K> = { address: Address<K>; untilMs: number };

export class Unshared<K, V> {
  private readonly remembered = new Map<string, Remembered<K>>();
  /** Names whose last load was turned down, the oldest first. */
  private readonly turnedDown = new Set<string>();
  private timer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(
    private readonly store: RemoteStore,
    private readonly copies: LocalCopies<K, V>,
  ) {}

  add(address: Address<K>): void {
    if (this.remembered.size >= MOST_REMEMBERED) return;
    this.remembered.set(address.name, { address, untilMs: performance.now() + UNSHARED_TTL_MS });
    this.askLater();
  }

  /** Notes how a load's commit went, and says whether its value is to be kept though not stored. */
  keepsAfterCommit({ name }: Address<K>, isStored: boolean): boolean {
    const wasTurnedDown = this.turnedDown.delete(name);
    if (isStored || !this.store.listen) return false;
    const [oldest] = this.turnedDown.add(name);
    if (this.turnedDown.size > MOST_REMEMBERED) this.turnedDown.delete(oldest);
    return wasTurnedDown;
  }

  close(): void {
    this.isClosed = true;
    this.remembered.clear();
    clearTimeout(this.timer);
  }

  private askLater(): void {
    if (this.isClosed || this.remembered.size === 0) return;
    this.timer ??= backgroundTimeout(() => void this.askForAll(), ASK_EVERY_MS);
  }

  /** Stops at a round that gets no answer. Its keys go last, since other nodes may be up. */
  private async askForAll(): Promise<void> {
    const all = [...this.remembered.values()];
    for (let first = 0; first < all.length; first += KEYS_PER_ROUND) {
      const round = all.slice(first, first + KEYS_PER_ROUND);
      if (!(await Promise.all(round.map((one) => this.settle(one)))).includes(true)) break;
    }
    this.timer = undefined;
    this.askLater();
  }

  /** Says whether the key needs no more asking. */
  private async settle(one: Remembered<K>): Promise<boolean> {
    const { address, untilMs } = one;
    this.remembered.delete(address.name);
    if (this.isClosed || performance.now() > untilMs) return true;
    try {
      if (await this.store.read(address.name)) await this.copies.drop(address).catch(ignore);
      return true;
    } catch {
      if (!this.remembered.has(address.name)) this.remembered.set(address.name, one);
      return false;
    }
  }
}
