/**
 * Allocates blocks that are soon freed again, and keeps the last for the next. To split a hole and
 * then merge it again takes about 25 notes in the journal, and this takes 2. It keeps nothing in a
 * paged heap, where the block would tie up a page. Needs the lock.
 */
import type { Arena } from './arena.js';
import type { Heap } from './heap.js';
import { PagedHeap } from './pages/paged-heap.js';
import type { Region } from './region.js';

const LARGEST_KEPT_WORDS = 256;

export class SpareBlock {
  private readonly header: Region;
  private readonly field: number;
  private readonly largestKeptWords: number;

  constructor(
    arena: Arena,
    private readonly heap: Heap,
  ) {
    this.header = arena.header;
    this.field = arena.fields(1);
    this.largestKeptWords = heap instanceof PagedHeap ? 0 : LARGEST_KEPT_WORDS;
  }

  /** The block that is kept, or 0. */
  kept(): number {
    return this.header.words[this.field];
  }

  /** As in `Heap`, for a block that may not be moved. */
  allocate(size: number): number {
    const kept = this.kept();
    if (kept === 0 || this.heap.sizeOf(kept) < size) return this.heap.allocate(size);
    this.header.set(this.field, 0);
    return kept;
  }

  free(block: number): void {
    if (this.heap.sizeOf(block) > this.largestKeptWords) return this.heap.free(block);
    if (this.kept() !== 0) this.heap.free(this.kept());
    this.header.set(this.field, block);
  }
}
