/**
 * Limits are global. Each segment keeps its own totals, and a writer sums them after its write. Its
 * unlock is a fence, so of two writers at least one sees both writes. Evictors take a lock of their
 * own, or two that saw the same excess would each evict for it.
 */
import { Lock, LOCK_WORDS } from '../threads/lock.js';
import type { StoreConfig } from './store-config.js';
import type { Memory } from '../memory/memory.js';
import { Cause } from './removal.js';
import type { Segment } from './segment.js';
import { type Totals, WEIGHT_RADIX } from './totals.js';

interface Limit {
  kind: 'count' | 'weight' | 'bytes';
  maximum: number;
  cause: Cause;
}

export class Eviction {
  private readonly limits: Limit[] = [];
  private readonly totals: Totals[];
  private readonly lock: Lock;

  constructor(
    memory: Memory,
    config: StoreConfig,
    private readonly segments: readonly Segment[],
  ) {
    this.lock = new Lock(memory.control, memory.carve(4 * LOCK_WORDS), memory.threads);
    this.totals = segments.map((segment) => segment.entries.totals);
    const add = (kind: Limit['kind'], maximum: number | undefined, cause: Cause): void => {
      if (maximum !== undefined) this.limits.push({ kind, maximum, cause });
    };
    add('count', config.maximumSize, Cause.SIZE);
    add('weight', config.maximumWeight, Cause.SIZE);
    add('bytes', config.maximumBytes, Cause.SIZE);
    add('bytes', config.softBytes, Cause.COLLECTED);
  }

  isOverLimit(): boolean {
    return this.exceededLimit() !== undefined;
  }

  /** Evicts until the cache fits. `written` is the segment that has just taken an entry. */
  enforce(nowMs: number, written?: Segment): void {
    this.lock.hold(() => {
      for (let limit = this.exceededLimit(); limit; limit = this.exceededLimit()) {
        if (this.segments.some((segment) => segment.evictExpired(nowMs))) continue;
        const segment = this.chooseSegment(limit, written);
        if (!segment?.evict(limit.cause, limit.kind === 'bytes') && !this.settleWriters()) return;
      }
    });
  }

  /** Totals can be mid-change. Waits for the writers, and says whether there were any. */
  private settleWriters(): boolean {
    const busy = this.segments.filter(({ arena }) => arena.lock.isHeld());
    for (const { arena } of busy) arena.settle();
    return busy.length > 0;
  }

  private exceededLimit(): Limit | undefined {
    for (const limit of this.limits) if (this.excess(limit) > 0) return limit;
    return undefined;
  }

  private excess({ kind, maximum }: Limit): number {
    let high = 0;
    let low = 0;
    for (const totals of this.totals) {
      if (kind === 'weight') high += totals.weightHigh();
      low += kind === 'weight' ? totals.weightLow() : amountOf(totals, kind);
    }
    if (kind !== 'weight') return low - maximum;
    const highExcess = high - Math.floor(maximum / WEIGHT_RADIX);
    return highExcess * WEIGHT_RADIX + (low - (maximum % WEIGHT_RADIX));
  }

  /** The written segment if it holds its share, and otherwise the fullest. */
  private chooseSegment(limit: Limit, written: Segment | undefined): Segment | undefined {
    const amount = (segment: Segment): number => amountOf(segment.entries.totals, limit.kind);
    // The entry just written is spared while any other can go.
    const canSpare = (segment: Segment): boolean =>
      segment.evictableCount(limit.kind === 'bytes') > (segment === written ? 1 : 0);
    const share = limit.maximum / this.segments.length;
    if (written && amount(written) > share && canSpare(written)) return written;
    let fullest: Segment | undefined;
    for (const segment of this.segments) {
      if (canSpare(segment) && (!fullest || amount(segment) > amount(fullest))) fullest = segment;
    }
    return fullest ?? written;
  }
}

function amountOf(totals: Totals, kind: Limit['kind']): number {
  if (kind === 'count') return totals.count();
  return kind === 'bytes' ? totals.bytes() : totals.weight();
}
