/**
 * One thread of a process listens to the server and drops the local copies that others have
 * changed. Every tiered cache on the same memory checks on it ten times a second, and takes its place
 * when it has closed, died or stopped beating. Messages may be lost in the change, so the new listener
 * drops everything. Missed beats are counted, not timed: a pause of the whole process deposes nobody.
 *
 * The listener word is | token 32 | term 30 | phase 2 |. Calls wait while the phase is STARTING, so
 * that what they store is covered by the subscription. One that cannot wait any longer says so, and
 * the listener then drops everything again once it has subscribed.
 *
 * A pool such as piscina stops the event loop of an idle worker, and then no timer runs at all. So the
 * listener also notes up to when it has heard, and a read that finds this too long ago catches up
 * first. A deposed listener keeps its subscription for a while: it has missed nothing, and workers
 * that wake in turn can take the role back and forth without dropping anything.
 */

import { performance } from 'node:perf_hooks';
import { clearInterval } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheError } from '../../../support/errors.js';
import { backgroundInterval, withoutContext } from '../../../support/no-context.js';
import type { Format } from '../format.js';
import type { Hearing, RemoteStore } from '../remote-store.js';
import type { LocalCopies } from './local-copies.js';
import type { Origin } from './origin.js';
import type { ThisThread } from './shared-words.js';

const CHECK_EVERY_MS = 100;
const MOST_MISSED_BEATS = 10;
/** How many beats of its successor a deposed listener sees before it unsubscribes. */
const STANDBY_BEATS = 50;
const POLL_MS = 2;
/** Local copies are served only if every message older than this has been obeyed. */
const LONGEST_LAG_MS = 900;
/** How long a reader gives a listener that lags, since taking its place empties the cache. */
const GRACE_MS = 150;
const MOST_CATCH_UP_ROUNDS = 3;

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
  private hearing: Hearing | undefined;
  /** The listener word of this object's last election, without the phase. */
  private ownWord = -1n;
  /** Whether `hearing` has passed on every message since the cache was last emptied. */
  private isUnbroken = false;
  private lastBeat = 0;
  private missedBeats = 0;
  private standbyBeats = 0;
  private checkedAtMs = performance.now();
  private starting: Promise<void> | undefined;
  private catchingUp: Promise<void> | undefined;
  private isClosed = false;

  constructor(
    private readonly store: RemoteStore,
    private readonly format: Format<K, V>,
    private readonly copies: LocalCopies<K, V>,
    private readonly origin: Origin,
    private readonly thread: ThisThread,
  ) {
    if (!store.listen) return;
    this.timer = backgroundInterval(() => this.check(), CHECK_EVERY_MS);
    withoutContext(() => this.check());
  }

  /** Whether this object is the one that listens for its process. */
  get isElected(): boolean {
    return (this.word() & ~PHASE_BITS) === this.ownWord;
  }

  /** Changes whenever a thread of the process takes over as the listener. */
  get term(): number {
    return Number(this.word() & TERM_BITS);
  }

  /** Whether `caughtUp` has to come before a local copy is served. */
  get isLagging(): boolean {
    if (this.timer === undefined) return false;
    const heardAtMs = Atomics.load(this.thread.words.heardAtMs, 0);
    return (performance.now() - heardAtMs) >>> 0 > LONGEST_LAG_MS;
  }

  /** Resolves once the messages that are waiting have been obeyed, or the server cannot be heard. */
  caughtUp(): Promise<void> {
    return (this.catchingUp ??= withoutContext(() =>
      this.catchUp().finally(() => (this.catchingUp = undefined)),
    ));
  }

  /** Resolves once a value from the server may be stored locally. Callers keep their order. */
  async started(): Promise<void> {
    if (this.timer && (this.word() & PHASE_BITS) === STARTING) {
      this.starting ??= this.waitForStart().finally(() => (this.starting = undefined));
    }
    await this.starting;
  }

  close(): void {
    this.isClosed = true;
    clearInterval(this.timer);
    const word = this.word();
    if ((word & ~PHASE_BITS) === this.ownWord) this.swap(word, (word & TERM_BITS) | STARTED);
    this.unsubscribe();
  }

  private check(): void {
    const { words } = this.thread;
    // Timers run before sockets are read, so only the time of the last check is vouched for.
    const heardAtMs = this.checkedAtMs;
    this.checkedAtMs = performance.now();
    const word = this.word();
    if ((word & ~PHASE_BITS) === this.ownWord) {
      Atomics.add(words.beat, 0, 1);
      if (this.origin.disownDeadWriters()) this.apply(this.copies.dropAll());
      if (this.isLagging) void this.caughtUp();
      else Atomics.store(words.heardAtMs, 0, heardAtMs);
      return;
    }
    const beat = Atomics.load(words.beat, 0);
    this.missedBeats = beat === this.lastBeat ? this.missedBeats + 1 : 0;
    this.lastBeat = beat;
    if (this.missedBeats === 0) this.standbyBeats++;
    if (!this.isUnbroken || this.standbyBeats > STANDBY_BEATS) this.unsubscribe();
    const token = Number(word >> 32n);
    if (token === 0 || this.missedBeats > MOST_MISSED_BEATS || this.thread.isDead(token)) {
      if (this.hearing) void this.caughtUp();
      else this.takeOver(word);
    }
  }

  private async catchUp(): Promise<void> {
    for (let round = 1; !this.isClosed; round++) {
      const startMs = performance.now();
      const word = this.word();
      if (!this.isUnbroken && !this.isElected) this.unsubscribe();
      if (this.hearing) {
        await this.hearing.catchUp();
      } else {
        while (this.isLagging && performance.now() - startMs < GRACE_MS) await sleep(POLL_MS);
        if (!this.isLagging || this.isClosed) return;
        if (!this.hearing) this.takeOver(round < MOST_CATCH_UP_ROUNDS ? word : this.word());
      }
      await this.copies.settled();
      // This thread may itself have been stopped in the middle of the round.
      const isFresh = performance.now() - startMs < LONGEST_LAG_MS;
      if (this.hearing && (isFresh || round > 1)) {
        if (!this.isElected && this.isUnbroken) this.elect(this.word(), STARTED);
        return this.noteHeard();
      }
      if (round === MOST_CATCH_UP_ROUNDS) return;
    }
  }

  private noteHeard(): void {
    this.checkedAtMs = performance.now();
    Atomics.store(this.thread.words.heardAtMs, 0, this.checkedAtMs);
  }

  private elect(previous: bigint, phase: bigint): boolean {
    const word = (BigInt(this.thread.token) << 32n) | ((previous + ONE_TERM) & TERM_BITS);
    Atomics.add(this.thread.words.beat, 0, 1);
    if (!this.swap(previous, word | phase)) return false;
    this.ownWord = word;
    this.standbyBeats = 0;
    this.copies.resetDeafness();
    return true;
  }

  private takeOver(previous: bigint): void {
    if (!this.elect(previous, STARTING)) return;
    const word = this.ownWord;
    // After a break, a deposed listener is of no more use, and its successor has missed nothing.
    const ifElected = (change: () => Promise<void>): void =>
      this.isElected ? this.apply(change()) : this.unsubscribe();
    this.hearing = this.store.listen!({
      onStarted: () => {
        this.isUnbroken = true;
        if (this.swap(word | STARTING, word | STARTED)) return;
        this.swap(word | OVERTAKEN, word | STARTED);
        ifElected(() => this.copies.dropAll());
      },
      onMessage: (message) => this.obey(message),
      onGap: () => ifElected(() => this.copies.dropAll()),
      onDeafness: (isDeaf) => {
        this.isUnbroken = !isDeaf;
        ifElected(() => this.copies.setDeaf(isDeaf));
      },
      onError: (error) => this.thread.reportError(error),
    });
    if (previous === NEVER) this.noteHeard();
    else this.apply(this.copies.dropAll().then(() => this.noteHeard()));
  }

  private unsubscribe(): void {
    this.hearing?.stop();
    this.hearing = undefined;
    this.isUnbroken = false;
  }

  private obey(message: Buffer): void {
    const change = this.format.decodeMessage(message);
    if (change && this.origin.isOwn(change.origin)) return;
    // A message that cannot be read may have meant any key.
    this.apply(this.copies.dropScope(change ?? {}));
  }

  private apply(change: Promise<void>): void {
    change.catch((error: unknown) => {
      // Someone has closed `local` alone. Another thread must listen now.
      if (error instanceof CacheError && error.code === 'CLOSED') this.close();
      else this.thread.reportError(error);
    });
  }

  private async waitForStart(): Promise<void> {
    for (let waitedMs = 0; ; waitedMs += POLL_MS) {
      const word = this.word();
      if ((word & PHASE_BITS) !== STARTING) return;
      if (waitedMs > this.store.timeoutMs && this.swap(word, word | OVERTAKEN)) return;
      await sleep(POLL_MS);
    }
  }

  private word(): bigint {
    return Atomics.load(this.thread.words.listener, 0);
  }

  private swap(expected: bigint, next: bigint): boolean {
    return Atomics.compareExchange(this.thread.words.listener, 0, expected, next) === expected;
  }
}
