/**
 * The batch that is being gathered: queued claims from any thread, for one call of `loadAll`. It
 * has an arena of its own, whose lock is taken before any other.
 *
 *   header       NUMBER (2)  DUE_AT_MS (2)  SIZE  HAS_MISS
 *   each claim   as in a job
 */
import { monotonicMs } from '../../support/clock.js';
import { Arena } from '../../memory/arena.js';
import type { Memory } from '../../memory/memory.js';
import type { Region } from '../../memory/region.js';
import { encodeJobItems, JOB_ITEM_FLOATS, type JobItem } from '../jobs.js';

const NUMBER = 0;
const DUE_AT_MS = 2;
const SIZE = 4;
const HAS_MISS = 5;
const LARGEST_BYTES = 2 ** 28;
const ITEM_BYTES = 8 * JOB_ITEM_FLOATS;

/** A batch as it was at one instant. */
export interface BatchStatus {
  /** Tells it from those before and after it. */
  number: number;
  /** On the real clock. */
  dueAtMs: number;
  /** False if it has only reloads. */
  hasMiss: boolean;
}

/**
 * Starts a batch's claims, or posts them as a job. It runs under the lock, so that if this thread
 * dies in it, the batch stays for another.
 */
export type HandOver = (items: Float64Array, status: BatchStatus) => void;

export class BatchQueue {
  readonly arena: Arena;
  private readonly items: Region;
  private readonly base: number;
  private readonly maxSize: number;

  constructor(
    memory: Memory,
    maxSize: number,
    readonly maxDelayMs: number,
  ) {
    this.maxSize = Math.min(maxSize, LARGEST_BYTES / ITEM_BYTES / 2);
    this.arena = new Arena(memory);
    this.items = this.arena.region(LARGEST_BYTES);
    this.base = this.arena.fields(HAS_MISS + 1);
  }

  /** Takes no lock. */
  size(): number {
    return this.arena.header.words[this.base + SIZE];
  }

  /** Adds a claim. Returns the batch that it is in, unless that is full and has been handed over. */
  add(item: JobItem, handOver: HandOver): BatchStatus | undefined {
    const { header } = this.arena;
    return this.arena.transact(() => {
      const size = this.size();
      this.items.ensure(2 * JOB_ITEM_FLOATS * (size + 1));
      this.items.floats.set(encodeJobItems([item]), JOB_ITEM_FLOATS * size);
      if (size === 0) header.setFloat(this.base + DUE_AT_MS, monotonicMs() + this.maxDelayMs);
      if (!item.isReload) header.set(this.base + HAS_MISS, 1);
      header.set(this.base + SIZE, size + 1);
      if (size + 1 < this.maxSize) return this.status();
      this.empty(handOver);
      return undefined;
    });
  }

  /** Hands over the batch, if there is one and it passes the test. */
  takeIf(isReady: (status: BatchStatus) => boolean, handOver: HandOver): void {
    if (this.size() === 0) return;
    this.arena.transact(() => {
      if (this.size() > 0 && isReady(this.status())) this.empty(handOver);
    });
  }

  private status(): BatchStatus {
    const { header } = this.arena;
    return {
      number: header.float(this.base + NUMBER),
      dueAtMs: header.float(this.base + DUE_AT_MS),
      hasMiss: header.words[this.base + HAS_MISS] === 1,
    };
  }

  private empty(handOver: HandOver): void {
    const { header } = this.arena;
    handOver(this.items.floats.subarray(0, JOB_ITEM_FLOATS * this.size()), this.status());
    header.setFloat(this.base + NUMBER, header.float(this.base + NUMBER) + 1);
    header.set(this.base + SIZE, 0);
    header.set(this.base + HAS_MISS, 0);
  }
}
