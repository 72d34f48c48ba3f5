/**
 * One thread of a process listens to the server and drops the local copies that others have
 * changed. Every tiered cache on the same memory checks on it ten times a second, and takes its place
 * when it has closed, died or stopped beating. Messages may be lost in the change, so the new listener
 * drops everything. Missed beats are counted, not timed: a pause of the whole process deposes nobody.
 *
 * The listener word is | token 32 | term 30 | phase 2 |. Calls wait while the phase is STARTING, so
 * that what they store is covered by the subscription. One that cannot wait any longer says so, and
 * the listener then drops everything again once it has subscribed.
 */

import { clearInterval, setInterval } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheError } from '../../../support/errors.js';
import type { Format } from '../format.js';
import type { LocalCopies } from './local-copies.js';
import type { Origin } from './origin.js';
import type { RemoteStore } from '../remote-store.js';
import type { ThisThread } from './shared-words.js';

const CHECK_EVERY_MS = 100;
const MOST_MISSED_BEATS = 10;
const START_POLL_MS = 2;

const STARTING = 0n;
const OVERTAKEN = 1n;
const STARTED = 2n;
const PHASE_BITS = 3n;
const TERM_BITS = 0xffff_fffcn;
const ONE_TERM = 4n;
/** The word before the first election. */
const NEVER = 0n;

export class Listener<K, V> {
  private readonly timer: NodeJS.Timeout | undefined;
  /** While this object listens: its word without the phase, and how to stop. */
  private office: { word: bigint; stop(): void } | undefined;
  private lastBeat = 0;
  private missedBeats = 0;
  private starting: Promise<void> | undefined;

  constructor(
    private readonly store: RemoteStore,
    private readonly format: Format<K, V>,
    private readonly copies: LocalCopies<K, V>,
    private readonly origin: Origin,
    private readonly thread: ThisThread,
  ) {
    if (!store.listen) return;
    this.timer = setInterval(() => this.check(), CHECK_EVERY_MS).unref();
    this.check();
  }

  /** Whether this object is the one that listens for its process. */
  get isElected(): boolean {
    return this.office !== undefined;
  }

  /** Changes whenever a thread of the process takes over as the listener. */
  get term(): number {
    return Number(this.word() & TERM_BITS);
  }

  /** Resolves once a value from the server may be stored locally. Callers keep their order. */
  async started(): Promise<void> {
    if (this.timer && (this.word() & PHASE_BITS) === STARTING) {
      this.starting ??= this.waitForStart().finally(() => (this.starting = undefined));
    }
    await this.starting;
  }

  close(): void {
    clearInterval(this.timer);
    const word = this.word();
    if ((word & ~PHASE_BITS) === this.office?.word) this.swap(word, (word & TERM_BITS) | STARTED);
    this.resign();
  }

  private check(): void {
    const word = this.word();
    if ((word & ~PHASE_BITS) === this.office?.word) {
      Atomics.add(this.thread.words.beat, 0, 1);
      if (this.origin.disownDeadWriters()) this.apply(this.copies.dropAll());
      return;
    }
    this.resign();
    const beat = Atomics.load(this.thread.words.beat, 0);
    this.missedBeats = beat === this.lastBeat ? this.missedBeats + 1 : 0;
    this.lastBeat = beat;
    const token = Number(word >> 32n);
    if (token === 0 || this.missedBeats > MOST_MISSED_BEATS || this.thread.isDead(token)) {
      this.takeOver(word);
    }
  }

  private takeOver(previous: bigint): void {
    const word = (BigInt(this.thread.token) << 32n) | ((previous + ONE_TERM) & TERM_BITS);
    Atomics.add(this.thread.words.beat, 0, 1);
    if (!this.swap(previous, word | STARTING)) return;
    const stop = this.store.listen!({
      onStarted: () => {
        if (this.swap(word | STARTING, word | STARTED)) return;
        if (this.swap(word | OVERTAKEN, word | STARTED)) this.apply(this.copies.dropAll());
      },
      onMessage: (message) => this.obey(message),
      onGap: () => this.apply(this.copies.dropAll()),
      onError: (error) => this.thread.reportError(error),
    });
    this.office = { word, stop };
    if (previous !== NEVER) this.apply(this.copies.dropAll());
  }

  private resign(): void {
    this.office?.stop();
    this.office = undefined;
  }

  private obey(message: Buffer): void {
    const change = this.format.decodeMessage(message);
    if (change && this.origin.isOwn(change.origin)) return;
    // A message that cannot be read may have meant any key.
    this.apply(change?.address ? this.copies.drop(change.address) : this.copies.dropAll());
  }

  private apply(change: Promise<void>): void {
    change.catch((error: unknown) => {
      // Someone has closed `local` alone. Another thread must listen now.
      if (error instanceof CacheError && error.code === 'CLOSED') this.close();
      else this.thread.reportError(error);
    });
  }

  private async waitForStart(): Promise<void> {
    for (let waitedMs = 0; ; waitedMs += START_POLL_MS) {
      const word = this.word();
      if ((word & PHASE_BITS) !== STARTING) return;
      if (waitedMs > this.store.timeoutMs && this.swap(word, word | OVERTAKEN)) return;
      await sleep(START_POLL_MS);
    }
  }

  private word(): bigint {
    return Atomics.load(this.thread.words.listener, 0);
  }

  private swap(expected: bigint, next: bigint): boolean {
    return Atomics.compareExchange(this.thread.words.listener, 0, expected, next) === expected;
  }
}
