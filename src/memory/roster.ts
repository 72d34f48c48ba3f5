/**
 * What a cache knows of each thread that uses it: its statistics, what it can do for the others,
 * and a word to wake it by. A record belongs to a slot of the thread table, has its own cache lines,
 * and is written by that slot's thread alone. The next thread in the slot adds to the same counters,
 * so the counts of ended threads are kept.
 *
 *   word 0..11   12     13     14    15
 *   COUNTERS     TOKEN  ROLES  WAKEUP  UNREPORTED_LOADS
 */
import { performance } from 'node:perf_hooks';
import { threadId } from 'node:worker_threads';
import { Wakeup } from '../threads/wakeup.js';
import { slotOf, type ThreadTable } from '../threads/thread-table.js';
import type { Arena } from './arena.js';
import { LINE_BYTES } from './memory.js';
import type { Region } from './region.js';

const RECORD_WORDS = LINE_BYTES / 4;
const TOKEN = 12;
const ROLES = 13;
const WAKEUP = 14;
const UNREPORTED_LOADS = 15;
const LONGEST_WAIT_FOR_REPORTS_MS = 500;
/** Far more than all slots need, since `ulimit -v` scales every reservation down. */
const RESERVED_BYTES = 2 ** 28;

const RECORDS_USED = 0;
const HAS_HAD_LISTENER = 1;
const IS_RETIRED = 2;

export const Counter = {
  HITS: 0,
  MISSES: 1,
  LOAD_SUCCESSES: 2,
  LOAD_FAILURES: 3,
  LOAD_TIME_MS: 4,
  EVICTIONS: 5,
} as const;

/** A `POOL_HOST` is preferred even to the creator as the thread that starts the loader pool. */
export const Role = { OPEN: 1, LOADER: 2, LISTENER: 4, POOL_HOST: 8 } as const;
/** Beside the roles: a newer realm of the same thread has built the cache's name. */
const IS_SUPERSEDED = 16;

/** One call of a loader. It is counted once, with the first of its claims to be settled. */
export class LoadTally {
  isSuccess = false;
  elapsedMs = 0;
  isCounted = false;
}

export class Roster {
  /** One word, which is set and notified when the cache loses its name. */
  readonly retirement: Int32Array;
  private readonly region: Region;
  private readonly header: Int32Array;
  private readonly base: number;
  private readonly own: number;

  constructor(
    private readonly arena: Arena,
    private readonly threads: ThreadTable,
    private readonly creator: number,
    readonly recordsStats: boolean,
  ) {
    this.region = arena.region(RESERVED_BYTES);
    this.header = arena.header.words;
    this.base = arena.isolatedFields(3);
    this.own = recordOf(threads.token);
    this.retirement = this.header.subarray(this.base + IS_RETIRED, this.base + IS_RETIRED + 1);
  }

  /** Makes this thread's record. */
  join(): void {
    this.arena.transact(() => {
      this.region.ensure(this.own + RECORD_WORDS);
      const used = this.base + RECORDS_USED;
      this.header[used] = Math.max(this.header[used], slotOf(this.threads.token) + 1);
      if (this.region.words[this.own + TOKEN] === this.threads.token) return;
      Atomics.store(this.region.words, this.own + ROLES, 0);
      Atomics.store(this.region.words, this.own + UNREPORTED_LOADS, 0);
      Atomics.store(this.region.words, this.own + TOKEN, this.threads.token);
    });
  }

  count(counter: number, amount: number): void {
    if (this.recordsStats) this.region.floats[(this.own >> 1) + counter] += amount;
  }

  countLoad(tally: LoadTally): void {
    if (tally.isCounted) return;
    tally.isCounted = true;
    this.count(tally.isSuccess ? Counter.LOAD_SUCCESSES : Counter.LOAD_FAILURES, 1);
    this.count(Counter.LOAD_TIME_MS, tally.elapsedMs);
  }

  /** Counts this thread's loads whose waiters may have woken before their removals are posted. */
  countUnreported(change: number): void {
    Atomics.add(this.region.words, this.own + UNREPORTED_LOADS, change);
  }

  /** Blocks, briefly, until other threads have posted the removals of loads that have ended. */
  awaitReports(): void {
    const giveUpAtMs = performance.now() + LONGEST_WAIT_FOR_REPORTS_MS;
    for (const record of this.records()) {
      const { words } = this.region;
      while (record !== this.own && performance.now() < giveUpAtMs) {
        const count = Atomics.load(words, record + UNREPORTED_LOADS);
        if (count === 0 || this.threads.isDead(Atomics.load(words, record + TOKEN))) break;
        Atomics.wait(words, record + UNREPORTED_LOADS, count, 1);
      }
    }
  }

  /** A counter, summed over all threads. */
  total(counter: number): number {
    return this.records().reduce((sum, record) => sum + this.region.float(record + 2 * counter), 0);
  }

  /** Says what this thread does for the cache. When no thread has it open, it is retired. */
  setRoles(roles: number): void {
    this.arena.transact(() => {
      const hadRoles = Atomics.exchange(this.region.words, this.own + ROLES, roles) !== 0;
      if (roles & Role.LISTENER) this.header[this.base + HAS_HAD_LISTENER] = 1;
      if (hadRoles && this.elect(Role.OPEN) === 0) this.retire();
    });
  }

  /** Each realm has a token of its own. This passes over the thread's others in elections. */
  supersedeOtherRealms(): void {
    this.arena.transact(() => {
      for (const record of this.records()) {
        const { words } = this.region;
        if (record === this.own) Atomics.and(words, record + ROLES, ~IS_SUPERSEDED);
        else if (this.isOfThisThread(record)) Atomics.or(words, record + ROLES, IS_SUPERSEDED);
      }
    });
  }

  /** Frees the cache's name, for good. */
  retire(): void {
    Atomics.store(this.retirement, 0, 1);
    Atomics.notify(this.retirement, 0);
  }

  /** For threads that ended without closing the cache. */
  retireIfUnused(): void {
    this.arena.transact(() => {
      if (this.elect(Role.OPEN) === 0) this.retire();
    });
  }

  hasHadListener(): boolean {
    return this.header[this.base + HAS_HAD_LISTENER] === 1;
  }

  /**
   * The token of the live thread that plays a role for the others: the creator if it can. Or 0.
   * One that is parked or superseded is elected only if there is no other.
   */
  elect(role: number): number {
    this.arena.catchUp();
    let lastResort = this.plays(recordOf(this.creator), role) === this.creator ? this.creator : 0;
    if (lastResort !== 0 && this.isAvailable(lastResort)) return lastResort;
    for (const record of this.records()) {
      const token = this.plays(record, role);
      if (token !== 0 && this.isAvailable(token)) return token;
      lastResort ||= token;
    }
    return lastResort;
  }

  wakeupOf(token: number): Wakeup {
    return new Wakeup(this.region.words, recordOf(token) + WAKEUP);
  }

  private plays(record: number, role: number): number {
    const { words } = this.region;
    if (record >= words.length) return 0;
    const token = Atomics.load(words, record + TOKEN);
    return Atomics.load(words, record + ROLES) & role && !this.threads.isDead(token) ? token : 0;
  }

  private isAvailable(token: number): boolean {
    const roles = Atomics.load(this.region.words, recordOf(token) + ROLES);
    return !(roles & IS_SUPERSEDED) && !this.threads.isParked(token);
  }

  private isOfThisThread(record: number): boolean {
    const token = Atomics.load(this.region.words, record + TOKEN);
    return this.threads.threadIdOf(token) === threadId && !this.threads.isDead(token);
  }

  private records(): number[] {
    const length = Atomics.load(this.header, this.base + RECORDS_USED);
    if (length * RECORD_WORDS > this.region.words.length) this.region.refresh();
    return Array.from({ length }, (_, slot) => slot * RECORD_WORDS);
  }
}

function recordOf(token: number): number {
  return slotOf(token) * RECORD_WORDS;
}
