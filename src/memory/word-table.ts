/**
 * An array of a fixed most length in a heap, for a feature that most caches never use. It takes
 * memory a chunk at a time as it is needed, and never gives any back, so it can be read without the lock.
 *
 *   the directory   heap header   the address of each chunk, or 0
 *   a chunk         heap header   CHUNK_WORDS words
 */
import type { Arena } from './arena.js';
import { BLOCK_HEADER_WORDS, type Heap } from './heap.js';

/** Four chunks fill the smallest page. Even, so that no float lies in two. */
export const CHUNK_WORDS = 252;

export class WordTable {
  private readonly directoryField: number;

  constructor(
    private readonly arena: Arena,
    private readonly heap: Heap,
    /** Even. */
    private readonly chunkCount: number,
  ) {
    this.directoryField = arena.fields(1);
  }

  /** Where the word at `index` is in the heap. Its chunk must be in view: see `Arena.catchUp`. */
  addressOf(index: number): number {
    return this.heap.region.words[this.slotOf(index)] + BLOCK_HEADER_WORDS + (index % CHUNK_WORDS);
  }

  /** The same, but first allocates the chunk if there is none. Needs the lock, and may commit. */
  ensureAndCommit(index: number): number {
    const { arena, heap } = this;
    if (this.directory() === 0) {
      arena.header.set(this.directoryField, this.allocateZeroed(this.chunkCount));
    }
    if (heap.region.words[this.slotOf(index)] === 0) {
      heap.region.set(this.slotOf(index), this.allocateZeroed(CHUNK_WORDS));
      arena.commit();
    }
    return this.addressOf(index);
  }

  /** All that the table has in the heap, for `Heap.auditUses`. Needs the lock. */
  blocks(): number[] {
    if (this.directory() === 0) return [];
    const first = this.slotOf(0);
    const chunks = this.heap.region.words.subarray(first, first + this.chunkCount);
    return [this.directory(), ...chunks.filter((chunk) => chunk !== 0)];
  }

  private directory(): number {
    return this.arena.header.words[this.directoryField];
  }

  private slotOf(index: number): number {
    return this.directory() + BLOCK_HEADER_WORDS + Math.floor(index / CHUNK_WORDS);
  }

  private allocateZeroed(wordCount: number): number {
    const block = this.heap.allocate(BLOCK_HEADER_WORDS + wordCount);
    const first = block + BLOCK_HEADER_WORDS;
    this.heap.region.words.fill(0, first, first + wordCount);
    return block;
  }
}
