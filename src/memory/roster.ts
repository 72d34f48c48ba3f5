/**
 * What a cache knows of each thread that uses it: its statistics, what it can do for the others,
 * and a bell to ask it. A record belongs to a slot of the thread table, has its own cache lines,
 * and is written by that slot's thread alone. The next thread in the slot adds to the same counters,
 * so the counts of ended threads are kept.
 *
 *   word 0..11   12     13     14    15
 *   COUNTERS     TOKEN  ROLES  BELL  UNREPORTED_LOADS
 */
import { performance } from 'node:perf_hooks';
import { Bell } from '../threads/wakeup.js';
import { slotOf, type ThreadTable } from '../threads/thread-table.js';
import type { Arena } from './arena.js';
import { LINE_BYTES } from './memory.js';
import type { Region } from './region.js';

const MEMBER_WORDS = LINE_BYTES / 4;
const TOKEN = 12;
const ROLES = 13;
const BELL = 14;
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

export const Role = { OPEN: 1, LOADER: 2, LISTENER: 4 } as const;

/** One call of a loader. It is counted once, with the first of its claims to be settled. */
export class LoadTally {
  isSuccess = false;
  elapsedMs = 0;
  isCounted = false;
}

export class Members {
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
  }

  /** Makes this thread's record. */
  join(): void {
    this.arena.transact(() => {
      this.region.ensure(this.own + MEMBER_WORDS);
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
      if (hadRoles && this.elect(Role.OPEN) === 0) this.header[this.base + IS_RETIRED] = 1;
    });
  }

  /** Whether the last open object has been closed, which frees the cache's name. */
  isRetired(): boolean {
    return Atomics.load(this.header, this.base + IS_RETIRED) === 1;
  }

  hasHadListener(): boolean {
    return this.header[this.base + HAS_HAD_LISTENER] === 1;
  }

  /** The token of the live thread that plays a role for the others: the creator if it can. Or 0. */
  elect(role: number): number {
    this.arena.catchUp();
    if (this.plays(recordOf(this.creator), role) === this.creator) return this.creator;
    for (const record of this.records()) {
      const token = this.plays(record, role);
      if (token !== 0) return token;
    }
    return 0;
  }

  bellOf(token: number): Bell {
    return new Bell(this.region.words, recordOf(token) + BELL);
  }

  private plays(record: number, role: number): number {
    const { words } = this.region;
    if (record >= words.length) return 0;
    const token = Atomics.load(words, record + TOKEN);
    return Atomics.load(words, record + ROLES) & role && !this.threads.isDead(token) ? token : 0;
  }

  private records(): number[] {
    const length = Atomics.load(this.header, this.base + RECORDS_USED);
    if (length * MEMBER_WORDS > this.region.words.length) this.region.refresh();
    return Array.from({ length }, (_, slot) => slot * MEMBER_WORDS);
  }
}

function recordOf(token: number): number {
  return slotOf(token) * MEMBER_WORDS;
}
