/**
 * Exact LRU with no lock on a hit. A hit stores the next tick of a counter in its row, and moves
 * nothing. Entries are queued by the tick they had when filed. To evict, the first is refiled until
 * one is found that has not been used since: no other can be older.
 */
import type { Arena } from '../../memory/arena.js';
import { QUEUE_SLOT_WORDS, RowQueue } from '../index/row-queue.js';
import type { Rows } from '../index/rows.js';
import type { Policy } from './policy.js';

export class LruPolicy implements Policy {
  readonly bytesPerEntry = 4 * QUEUE_SLOT_WORDS;
  private readonly queue: RowQueue;
  /** 64 bits, since 32 would wrap within minutes. */
  private readonly ticks: BigInt64Array;

  constructor(
    private readonly arena: Arena,
    private readonly rows: Rows,
  ) {
    this.queue = new RowQueue(arena);
    const { buffer, byteOffset } = arena.header.words;
    this.ticks = new BigInt64Array(buffer, byteOffset + 4 * arena.isolatedFields(2), 1);
  }

  size(): number {
    return this.queue.size();
  }

  touch(row: number): void {
    const tick = Number(Atomics.add(this.ticks, 0, 1n));
    this.rows.region.floats[this.rows.usageOf(row) >> 1] = tick;
  }

  add(row: number): void {
    this.touch(row);
    this.queue.file(row, this.lastUsed(row));
  }

  remove(row: number): void {
    this.queue.unfile(row);
  }

  chooseVictim(): number {
    const { queue } = this;
    // Bounded, because other threads' hits could keep every entry ahead of its place for ever.
    for (let refiles = queue.size(); refiles > 0; refiles--) {
      const tick = this.lastUsed(queue.firstRow());
      if (!(tick > queue.firstPriority())) break;
      queue.file(queue.firstRow(), tick);
      this.arena.commit();
    }
    return queue.firstRow();
  }

  audit(check: (holds: boolean, what: string) => void): number[] {
    return [...this.queue.audit(check, this.rows.lastRow()).keys()];
  }

  private lastUsed(row: number): number {
    return this.rows.region.float(this.rows.usageOf(row));
  }
}
