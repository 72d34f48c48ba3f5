/**
 * The allocator: segregated free lists, eight to each power of two, found through a bitmap. A freed
 * block merges with its neighbours, so memory freed at one size serves another. Sizes and addresses
 * are in words, and even. Address 0 is null. Every method needs the lock.
 *
 *   in use   SIZE+FLAGS  OWNER  the user's words ...
 *   free     SIZE+FLAGS  NEXT   PREVIOUS  ...  SIZE
 *
 * The blocks lie end to end in a region of the heap's own, which grows at the top. `PagedHeap` keeps
 * them in pages instead.
 *
 * OWNER names what points to a block that may be moved, and is 0 for one that may not.
 *
 * A new block is filled by direct stores. So a transaction must allocate before it frees, or a
 * rollback could bring back a block that has been overwritten.
 */
import type { Arena } from './arena.js';
import { LARGEST_BACKING_BYTES } from './backing.js';
import type { Region } from './region.js';

/** The index of a block's first word that is the user's. */
export const BLOCK_HEADER_WORDS = 2;
const OWNER = 1;
const NEXT = 1;
const PREVIOUS = 2;
const FREE_HEADER_WORDS = 3;
const IS_FREE = 1;
const FOLLOWS_FREE = 2;
const SMALLEST_BLOCK = 4;
const FIRST_BLOCK = 2;

const CLASSES = 224;
const TOP = 0;
const FREE_WORDS = 1;
const CURSOR = 2;
const BITMAP = 3;
const BITMAP_WORDS = CLASSES / 32;
const HEADS = BITMAP + BITMAP_WORDS;

export class Heap {
  readonly region: Region;
  protected readonly header: Region;
  private readonly base: number;

  constructor(arena: Arena, region = arena.region(LARGEST_BACKING_BYTES)) {
    this.region = region;
    this.header = arena.header;
    this.base = arena.fields(HEADS + CLASSES);
  }

  /** A block of at least `size` words, its header included. Throws if memory is refused. */
  allocate(size: number, owner = 0): number {
    let block = this.findFree(size);
    if (block === 0) block = this.extend(size);
    else this.take(block, size);
    this.region.words[block + OWNER] = owner;
    return block;
  }

  free(freed: number): void {
    const { region, header, base } = this;
    const { words } = region;
    let block = freed;
    let end = block + this.sizeOf(block);
    if (words[block] & FOLLOWS_FREE) {
      block -= words[block - 1];
      this.unlink(block);
    }
    if (end === this.top()) {
      header.set(base + TOP, block);
    } else {
      if (words[end] & IS_FREE) {
        this.unlink(end);
        end += this.sizeOf(end);
      } else {
        region.set(end, words[end] | FOLLOWS_FREE);
      }
      this.addHole(block, end - block);
    }
    const cursor = header.words[base + CURSOR];
    if (cursor > block && cursor <= end) header.set(base + CURSOR, block);
  }

  /** A free block of at least `size` words, or 0. */
  findFree(size: number): number {
    const { words } = this.header;
    const heads = this.base + HEADS;
    const ownClass = classOf(size);
    const head = words[heads + ownClass];
    if (head !== 0 && this.sizeOf(head) >= size) return head;
    const from = ownClass + 1;
    for (let i = from >> 5, mask = -1 << from; i < BITMAP_WORDS; i++, mask = -1) {
      const bits = words[this.base + BITMAP + i] & mask;
      if (bits !== 0) return words[heads + 32 * i + 31 - Math.clz32(bits & -bits)];
    }
    return 0;
  }

  /** Whether a block of `size` words needs no growth. Not for a paged heap. */
  hasRoomFor(size: number): boolean {
    return this.top() + size <= this.region.words.length || this.findFree(size) !== 0;
  }

  /** Where the last block ends. That block is never free. */
  top(): number {
    return this.header.words[this.base + TOP] || FIRST_BLOCK;
  }

  /** The words in holes below the top. */
  freeWords(): number {
    return this.header.words[this.base + FREE_WORDS];
  }

  sizeOf(block: number): number {
    return (this.region.words[block] >>> 2) << 1;
  }

  isFree(block: number): boolean {
    return (this.region.words[block] & IS_FREE) !== 0;
  }

  ownerOf(block: number): number {
    return this.region.words[block + OWNER];
  }

  /** A place in the heap that stays on a block's boundary as blocks merge. For compaction. */
  cursor(): number {
    const cursor = this.header.words[this.base + CURSOR];
    return cursor === 0 || cursor >= this.top() ? FIRST_BLOCK : cursor;
  }

  setCursor(block: number): void {
    this.header.set(this.base + CURSOR, block);
  }

  /** Checks the blocks against the free lists, and against `uses`: all that is kept. Returns its bytes. */
  auditUses(check: (holds: boolean, what: string) => void, uses: number[]): number {
    const { words } = this.region;
    const used = new Set<number>();
    const free = new Set<number>();
    for (const [start, end] of this.spans(check)) {
      let block = start;
      for (let followsFree = false; block < end; block += this.sizeOf(block)) {
        const size = this.sizeOf(block);
        check(size >= SMALLEST_BLOCK, 'a block has a size');
        check(followsFree === ((words[block] & FOLLOWS_FREE) !== 0), 'a block knows its neighbour');
        check(!(followsFree && this.isFree(block)), 'free neighbours are merged');
        followsFree = this.isFree(block);
        check(!followsFree || words[block + size - 1] === size, 'a free block ends with its size');
        check(!followsFree || block + size !== this.top(), 'the top block is in use');
        (followsFree ? free : used).add(block);
      }
      check(block === end, 'the blocks end with their span');
    }
    const cursor = this.cursor();
    check(cursor === FIRST_BLOCK || used.has(cursor) || free.has(cursor), 'the cursor is a block');
    let freeWords = 0;
    for (let sizeClass = 0; sizeClass < CLASSES; sizeClass++) {
      const head = this.header.words[this.base + HEADS + sizeClass];
      const bit = (this.header.words[this.base + BITMAP + (sizeClass >> 5)] >>> sizeClass) & 1;
      check((head !== 0) === (bit === 1), 'the bitmap matches the free lists');
      for (let at = head, previous = 0; at !== 0; previous = at, at = words[at + NEXT]) {
        check(free.delete(at) && classOf(this.sizeOf(at)) === sizeClass, 'a listed block is free');
        check(words[at + PREVIOUS] === previous, 'a free list links both ways');
        freeWords += this.sizeOf(at);
      }
    }
    check(free.size === 0 && freeWords === this.freeWords(), 'every free block is listed');
    const usedBytes = 4 * uses.reduce((sum, block) => sum + this.sizeOf(block), 0);
    for (const block of uses) check(used.delete(block), 'what is kept has a block of its own');
    check(used.size === 0, 'no block has leaked');
    return usedBytes;
  }

  /** The start and the end of each run of blocks. */
  protected spans(_check: (holds: boolean, what: string) => void): [number, number][] {
    return [[FIRST_BLOCK, this.top()]];
  }

  protected extend(size: number): number {
    const block = this.top();
    this.region.ensure(block + size);
    this.region.words[block] = size << 1;
    this.header.set(this.base + TOP, block + size);
    return block;
  }

  /** Makes `spanSize` new words into a block of `size` and a hole. The 2 words after them end the span. */
  protected startSpan(block: number, spanSize: number, size: number): number {
    this.region.words[block + spanSize] = FOLLOWS_FREE;
    this.link(block, spanSize);
    this.take(block, size);
    return block;
  }

  protected addHole(block: number, size: number): void {
    this.link(block, size);
  }

  /** Like `findFree`, but it passes over the blocks from `start` to `end`. */
  protected findFreeOutside(size: number, start: number, end: number): number {
    for (let sizeClass = classOf(size); sizeClass <= classOf(end - start); sizeClass++) {
      const block = this.firstOutside(sizeClass, start, end);
      if (block !== 0 && this.sizeOf(block) >= size) return block;
    }
    return 0;
  }

  /** A free block of the largest class that has one outside `start` to `end`, or 0. */
  protected largestFreeOutside(start: number, end: number): number {
    for (let i = BITMAP_WORDS - 1; i >= 0; i--) {
      for (let bits = this.header.words[this.base + BITMAP + i]; bits !== 0;) {
        const bit = 31 - Math.clz32(bits);
        const block = this.firstOutside(32 * i + bit, start, end);
        if (block !== 0) return block;
        bits ^= 1 << bit;
      }
    }
    return 0;
  }

  private firstOutside(sizeClass: number, start: number, end: number): number {
    let block = this.header.words[this.base + HEADS + sizeClass];
    while (block >= start && block < end) block = this.region.words[block + NEXT];
    return block;
  }

  private take(block: number, size: number): void {
    const { region } = this;
    const wholeSize = this.sizeOf(block);
    this.unlink(block);
    region.preserveRange(block, FREE_HEADER_WORDS);
    region.words[block] = size << 1;
    if (wholeSize - size >= SMALLEST_BLOCK) {
      this.link(block + size, wholeSize - size);
    } else {
      const end = block + wholeSize;
      region.preserveRange(end - 1, 1);
      region.words[block] = wholeSize << 1;
      region.set(end, region.words[end] & ~FOLLOWS_FREE);
    }
  }

  private link(block: number, size: number): void {
    const { region, header, base } = this;
    const sizeClass = classOf(size);
    const head = header.words[base + HEADS + sizeClass];
    const { words } = region;
    region.preserveRange(block, FREE_HEADER_WORDS);
    words[block] = (size << 1) | IS_FREE;
    words[block + NEXT] = head;
    words[block + PREVIOUS] = 0;
    region.set(block + size - 1, size);
    if (head === 0) this.flipBit(sizeClass);
    else region.set(head + PREVIOUS, block);
    header.set(base + HEADS + sizeClass, block);
    header.add(base + FREE_WORDS, size);
  }

  private unlink(block: number): void {
    const { region, header, base } = this;
    const size = this.sizeOf(block);
    const next = region.words[block + NEXT];
    const previous = region.words[block + PREVIOUS];
    if (next !== 0) region.set(next + PREVIOUS, previous);
    if (previous !== 0) {
      region.set(previous + NEXT, next);
    } else {
      const sizeClass = classOf(size);
      header.set(base + HEADS + sizeClass, next);
      if (next === 0) this.flipBit(sizeClass);
    }
    header.add(base + FREE_WORDS, -size);
  }

  private flipBit(sizeClass: number): void {
    const at = this.base + BITMAP + (sizeClass >> 5);
    this.header.set(at, this.header.words[at] ^ (1 << sizeClass));
  }
}

function classOf(size: number): number {
  if (size < 32) return size >> 1;
  const shift = 28 - Math.clz32(size);
  return 8 * shift + ((size >> shift) & 7);
}
