/**
 * Limits are for the whole cache, and so is the choice of what leaves: an expired entry, or else the
 * coldest of any segment.
 *
 * An insert into a full cache first tries to make its own room, under the lock that it holds anyway.
 * That works if no other segment seems to have a better victim, which is the usual case. It frees
 * only what it is about to take, so writers that do it at once cannot evict for each other.
 *
 * Each segment keeps its own totals, and every writer sums them after its write. Its unlock is a
 * fence, so of two writers at least one sees both writes. If there is an excess, it takes the
 * eviction lock, or two that saw the same excess would each evict for it.
 */
import type { Memory } from '../memory/memory.js';
import { Lock, LOCK_WORDS } from '../threads/lock.js';
import type { Entries } from './entries.js';
import { Evictor } from './evictor.js';
import type { PolicyContext } from './policy/context.js';
import { NO_ENTRY } from './policy/policy.js';
import type { Draft } from './records.js';
import { Cause } from './removal.js';
import type { Segment } from './segment.js';
import { type Totals, WEIGHT_RADIX } from './totals.js';

const Kind = { COUNT: 0, WEIGHT: 1, BYTES: 2 } as const;
type Kind = (typeof Kind)[keyof typeof Kind];

interface Limit {
  kind: Kind;
  maximum: number;
  cause: Cause;
}

export class Eviction {
  private readonly limits: Limit[] = [];
  private readonly evictors: Evictor[] = [];
  private readonly totals: Totals[];
  private readonly lock: Lock;
  /** Scratch: the coldness of each segment's coldest entry, as far as it is known. */
  private readonly coldest: Float64Array;

  constructor(
    memory: Memory,
    private readonly context: PolicyContext,
    segments: readonly Segment[],
  ) {
    this.lock = new Lock(memory.control, memory.carve(4 * LOCK_WORDS), memory.threads);
    this.totals = segments.map((segment) => segment.entries.totals);
    this.coldest = new Float64Array(segments.length);
    for (const { arena, entries } of segments) {
      if (!entries.policy) continue;
      const evictor = new Evictor(arena, entries, entries.policy, context);
      entries.makeRoom = (draft, bytes): void => this.makeRoomIn(evictor, draft, bytes);
      this.evictors.push(evictor);
    }
    const add = (kind: Kind, maximum: number | undefined, cause: Cause): void => {
      if (maximum !== undefined) this.limits.push({ kind, maximum, cause });
    };
    const { config } = context;
    add(Kind.COUNT, config.maximumSize, Cause.SIZE);
    add(Kind.WEIGHT, config.maximumWeight, Cause.SIZE);
    add(Kind.BYTES, config.maximumBytes, Cause.SIZE);
    add(Kind.BYTES, config.softBytes, Cause.COLLECTED);
  }

  isOverLimit(): boolean {
    return this.exceededLimit() !== undefined;
  }

  /**
   * Evicts until the cache fits, sparing the entry that this thread has just stored in `written`.
   * Call it with no lock held.
   */
  enforce(nowMs: number, written?: Segment): void {
    this.lock.hold(() => {
      this.context.beginSearch(this.count());
      for (let limit = this.exceededLimit(); limit; limit = this.exceededLimit()) {
        const hasEvicted =
          this.evictExpired(this.evictors, nowMs) ||
          this.evictColdest(this.evictors, limit, nowMs, written?.entries);
        if (!hasEvicted && !this.settleWriters()) return;
      }
    });
  }

  /**
   * Evicts from some segments for as long as memory is short, whatever the limits say. Says whether
   * any entry left. It spares the row that this thread is writing in `written`, and every live entry
   * if that write has expired already. Call it with no lock held.
   */
  evictWhile(
    isShort: (evicted: number) => boolean,
    among: readonly Segment[],
    cause: Cause,
    written?: Segment,
  ): boolean {
    const evictors = among.map(({ index }) => this.evictors[index]);
    const reason = { kind: Kind.BYTES, maximum: 0, cause };
    const { nowMs = -Infinity, isExpired = false } = written?.entries.incoming ?? {};
    const evictOne = (): boolean =>
      this.evictExpired(evictors, nowMs) ||
      (!isExpired && this.evictColdest(evictors, reason, nowMs, written?.entries));
    return this.lock.hold(() => {
      this.context.beginSearch(this.count());
      let evicted = 0;
      while (isShort(evicted) && evictOne()) evicted++;
      return evicted > 0;
    });
  }

  /** Evicts from the segment that is about to take `draft`. Needs its lock, and commits. */
  private makeRoomIn(evictor: Evictor, draft: Draft, bytes: number): void {
    const { entries } = evictor;
    const { totals } = entries;
    const count = this.count();
    this.context.beginSearch(count);
    for (const limit of this.limits) {
      const { kind } = limit;
      const incoming = kind === Kind.COUNT ? 1 : kind === Kind.BYTES ? bytes : draft.weight;
      const excess = kind === Kind.COUNT ? count - limit.maximum : this.excess(limit);
      let needed = incoming + Math.min(excess, 0);
      while (needed > 0) {
        const before = amountOf(totals, kind);
        if (!this.evictLocally(evictor, limit, draft) || entries.victimRow !== 0) return;
        needed -= before - amountOf(totals, kind);
      }
    }
  }

  /** Evicts one entry, unless another segment seems to have a better one. Needs the lock. */
  private evictLocally(evictor: Evictor, { kind, cause }: Limit, draft: Draft): boolean {
    const { evictors } = this;
    const { nowMs } = draft;
    for (let i = 0; i < evictors.length; i++) {
      if (evictors[i].mayFindExpired(nowMs)) return evictor.evictExpired(nowMs);
    }
    const row = evictor.nominate(kind === Kind.BYTES, 0, 1);
    if (row === 0) return false;
    const tolerated = evictor.coldness * evictor.policy.tolerance;
    if (tolerated !== Infinity) {
      for (const other of evictors) {
        if (other !== evictor && other.estimateColdest(kind === Kind.BYTES) > tolerated)
          return false;
      }
    }
    evictor.evict(row, cause, nowMs, draft);
    return true;
  }

  /** Evicts an expired entry, if it finds one. Needs the eviction lock. */
  private evictExpired(evictors: Evictor[], nowMs: number): boolean {
    for (const evictor of evictors) {
      if (!evictor.mayFindExpired(nowMs)) continue;
      if (evictor.arena.transact(() => evictor.evictExpired(nowMs))) return true;
    }
    return false;
  }

  /** Evicts the coldest entry, if there is any. Needs the eviction lock. */
  private evictColdest(
    evictors: Evictor[],
    limit: Limit,
    nowMs: number,
    written?: Entries,
  ): boolean {
    const coldest = this.coldest.fill(NO_ENTRY);
    for (let i = 0; i < evictors.length; i++) {
      coldest[i] = evictors[i].estimateColdest(limit.kind === Kind.BYTES);
    }
    // From the segment that seems coldest, until one proves about as cold as the rest seem.
    // Other threads' hits could keep every estimate too high, so the last tries take what they find.
    for (let tries = 2 * evictors.length; tries > 0; tries--) {
      const index = indexOfGreatest(coldest);
      if (coldest[index] === NO_ENTRY) break;
      coldest[index] = NO_ENTRY;
      const rival = tries > evictors.length ? coldest[indexOfGreatest(coldest)] : NO_ENTRY;
      const evictor = evictors[index];
      const sparedRow = evictor.entries === written ? written.lastWrittenRow : 0;
      if (this.evictFrom(evictor, limit, nowMs, sparedRow, rival)) return true;
      coldest[index] = evictor.coldness;
    }
    return false;
  }

  /** Evicts the segment's coldest entry if it is as cold as `rival`. Takes the lock. */
  private evictFrom(
    evictor: Evictor,
    { kind, cause }: Limit,
    nowMs: number,
    sparedRow: number,
    rival: number,
  ): boolean {
    return evictor.arena.transact(() => {
      const row = evictor.nominate(kind === Kind.BYTES, sparedRow, 0);
      if (row === 0 || evictor.coldness * evictor.policy.tolerance < rival) return false;
      evictor.evict(row, cause, nowMs);
      return true;
    });
  }

  /** Totals can be mid-change. Waits for the writers, and says whether there were any. */
  private settleWriters(): boolean {
    const busy = this.evictors.filter(({ arena }) => arena.lock.isHeld());
    for (const { arena } of busy) arena.settle();
    return busy.length > 0;
  }

  private exceededLimit(): Limit | undefined {
    for (const limit of this.limits) if (this.excess(limit) > 0) return limit;
    return undefined;
  }

  private count(): number {
    let count = 0;
    for (let i = 0; i < this.totals.length; i++) count += this.totals[i].count();
    return count;
  }

  private excess({ kind, maximum }: Limit): number {
    if (kind === Kind.COUNT) return this.count() - maximum;
    let high = 0;
    let low = 0;
    for (const totals of this.totals) {
      if (kind === Kind.WEIGHT) high += totals.weightHigh();
      low += kind === Kind.WEIGHT ? totals.weightLow() : totals.bytes();
    }
    if (kind === Kind.BYTES) return low - maximum;
    const highExcess = high - Math.floor(maximum / WEIGHT_RADIX);
    return highExcess * WEIGHT_RADIX + (low - (maximum % WEIGHT_RADIX));
  }
}

function amountOf(totals: Totals, kind: Kind): number {
  if (kind === Kind.COUNT) return totals.count();
  return kind === Kind.BYTES ? totals.bytes() : totals.weight();
}

function indexOfGreatest(numbers: Float64Array): number {
  let greatest = 0;
  for (let i = 1; i < numbers.length; i++) if (numbers[i] > numbers[greatest]) greatest = i;
  return greatest;
}
