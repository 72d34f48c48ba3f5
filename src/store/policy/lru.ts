/**
 * LRU with no lock on a hit. A hit stores the next tick of a counter in its row, and moves nothing.
 * Entries are queued by the tick they had when filed. To evict, the first is refiled until one is
 * found that has not been used since: no other can be older. Coldness is the ticks since a use.
 *
 * If the write runs out of steps first, it takes the oldest that it has seen.
 */
import type { Arena } from '../../memory/arena.js';
import { QUEUE_SLOT_WORDS, RowQueue } from '../index/row-queue.js';
import type { Rows } from '../index/rows.js';
import type { PolicyContext } from './context.js';
import { heatFor, HOTTEST, NO_ENTRY, type Policy } from './policy.js';

/** What a write that has run out of steps still looks at, for each eviction. */
const SAMPLES = 16;

export class LruPolicy implements Policy {
  readonly bytesPerEntry = 4 * QUEUE_SLOT_WORDS;
  readonly tolerance = 1;
  nomineeColdness = NO_ENTRY;
  private readonly queue: RowQueue;
  private readonly uses: BigInt64Array;

  constructor(
    private readonly arena: Arena,
    private readonly rows: Rows,
    private readonly context: PolicyContext,
  ) {
    this.queue = new RowQueue(arena);
    this.uses = context.uses;
  }

  touch(row: number): void {
    const tick = Number(Atomics.add(this.uses, 0, 1n));
    this.rows.region.floats[this.rows.usageOf(row) >> 1] = tick;
  }

  start(row: number): void {
    this.touch(row);
  }

  add(row: number): void {
    this.queue.file(row, this.lastUsed(row));
  }

  restart(row: number): void {
    this.start(row);
    this.add(row);
  }

  remove(row: number): void {
    this.queue.unfile(row);
  }

  nominate(sparedRow: number): number {
    const row = this.queue.size() === 0 ? 0 : this.findOldest(sparedRow);
    this.nomineeColdness = row === 0 ? NO_ENTRY : this.coldnessOf(row);
    return row;
  }

  estimateColdest(): number {
    return this.now() - this.queue.firstPriority();
  }

  coldnessOf(row: number): number {
    return this.now() - this.lastUsed(row);
  }

  heat(row: number): number {
    return heatFor(Math.max(this.coldnessOf(row), 1), HOTTEST, 8);
  }

  audit(check: (holds: boolean, what: string) => void): number[] {
    return [...this.queue.audit(check, this.rows.lastRow()).keys()];
  }

  private findOldest(sparedRow: number): number {
    const { queue, context } = this;
    let oldest = 0;
    do {
      const row = queue.firstRow();
      const tick = this.lastUsed(row);
      if (!(tick > queue.firstPriority())) return row === sparedRow ? this.sample(0, row) : row;
      oldest = this.older(oldest, row, sparedRow);
      queue.file(row, tick);
      this.arena.commit();
    } while (--context.stepsLeft > 0);
    return this.sample(oldest, sparedRow);
  }

  /** The oldest of `rival` and a few others. The queue's first may be all of one hot run. */
  private sample(rival: number, sparedRow: number): number {
    const size = this.queue.size();
    let oldest = rival;
    for (let i = 0; i < Math.min(SAMPLES, size); i++) {
      const index = size <= SAMPLES ? i : Math.floor(Math.random() * size);
      oldest = this.older(oldest, this.queue.rowByIndex(index), sparedRow);
    }
    return oldest;
  }

  private older(oldest: number, row: number, sparedRow: number): number {
    if (row === sparedRow) return oldest;
    return oldest === 0 || this.lastUsed(row) < this.lastUsed(oldest) ? row : oldest;
  }

  private now(): number {
    return Number(this.uses[0]);
  }

  private lastUsed(row: number): number {
    return this.rows.region.float(this.rows.usageOf(row));
  }
}
