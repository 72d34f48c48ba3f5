/**
 * Values loaded while the server was away. The server may hold something else for their keys, put
 * there earlier, and no message will say so. They are dropped as soon as it answers again.
 */

import { clearTimeout, setTimeout } from 'node:timers';
import type { Address } from '../format.js';
import type { LocalCopies } from './local-copies.js';
import { ignore, type RemoteStore } from '../remote-store.js';

/** Their longest life, which covers those forgotten through a thread's end or the limit below. */
export const UNSHARED_TTL_MS = 60_000;
const MOST_REMEMBERED = 10_000;
const ASK_EVERY_MS = 500;

export class Unshared<K, V> {
  private readonly addresses = new Map<string, Address<K>>();
  private timer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(
    private readonly store: RemoteStore,
    private readonly copies: LocalCopies<K, V>,
  ) {}

  add(address: Address<K>): void {
    if (this.addresses.size < MOST_REMEMBERED) this.addresses.set(address.name, address);
    if (this.timer === undefined) this.askLater(address.name);
  }

  close(): void {
    this.isClosed = true;
    clearTimeout(this.timer);
  }

  private askLater(name: string): void {
    if (this.isClosed) return;
    this.timer = setTimeout(() => {
      this.store.read(name).then(
        () => this.dropAll(),
        () => this.askLater(name),
      );
    }, ASK_EVERY_MS).unref();
  }

  private dropAll(): void {
    const addresses = [...this.addresses.values()];
    this.addresses.clear();
    this.timer = undefined;
    for (const address of addresses) this.copies.drop(address).catch(ignore);
  }
}
