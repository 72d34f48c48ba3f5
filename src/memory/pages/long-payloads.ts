/**
 * A key or value that is too long for a block of a paged heap. Its block holds four words instead:
 *
 *   word 0   1..3
 *   CHAIN    PIECES
 *
 * The bytes fill a chain of whole pages, if there are enough for one. The rest is in up to three
 * pieces, which are blocks cut to fit the holes that there are. So a long payload wastes no part of
 * a page, and needs no long run of free memory.
 */
import { copyWords, type Packet, ScratchPacket, wordsFor } from '../../support/packet.js';
import { BLOCK_HEADER_WORDS } from '../heap.js';
import { LINK } from './page-pool.js';
import { PAGE_HEADER_WORDS, type PagedHeap } from './paged-heap.js';

const CHAIN = 0;
const PIECES = 1;
const MOST_PIECES = 3;
export const LONG_PAYLOAD_WORDS = PIECES + MOST_PIECES;

/** What cannot be cut is small, so that the end of a page wastes little. */
const LONGEST_SHORT_SHARE_OF_PAGE = 1 / 16;

/** Acts on `count` words of the heap from `at`, and as many of `other`. False ends the walk. */
type Visit = (
  words: Int32Array,
  at: number,
  other: Int32Array,
  otherAt: number,
  count: number,
) => boolean;

const copyOut: Visit = (words, at, other, otherAt, count) => {
  copyWords(words, at, other, otherAt, count);
  return true;
};

const copyIn: Visit = (words, at, other, otherAt, count) => {
  copyWords(other, otherAt, words, at, count);
  return true;
};

const compare: Visit = (words, at, other, otherAt, count) => {
  for (let i = 0; i < count; i++) if (words[at + i] !== other[otherAt + i]) return false;
  return true;
};

const scratch = new ScratchPacket();

export class LongPayloads {
  readonly longestShortBytes: number;
  /** What a page of a chain holds: as much as the largest piece. */
  private readonly wordsPerPage: number;

  constructor(private readonly heap: PagedHeap) {
    this.longestShortBytes = 4 * heap.pageWords * LONGEST_SHORT_SHARE_OF_PAGE;
    this.wordsPerPage = heap.blockWordsPerPage - BLOCK_HEADER_WORDS;
  }

  write(at: number, packet: Packet, owner: number): void {
    const { heap } = this;
    const latest = heap.account.latestChain;
    const { words } = packet.slab;
    const count = packet.wordCount();
    const pages = Math.floor(count / this.wordsPerPage);
    const isShared = latest?.packet === packet;
    const chain = isShared ? latest.chain : pages && heap.createChain(pages);
    // Before any copying, since room may be refused.
    this.cutPieces(at, count % this.wordsPerPage, owner);
    heap.region.words[at + CHAIN] = chain;
    this.walkPieces(at, count, words, (packet.start >> 2) + pages * this.wordsPerPage, copyIn);
    if (isShared) return heap.retainChain(chain);
    this.walkChain(at, count, words, packet.start >> 2, copyIn);
    if (chain !== 0) heap.account.latestChain = { packet, chain };
  }

  /** Gives the payload at `to` new pieces, and the same chain. */
  clone(from: number, to: number, length: number, owner: number): void {
    const { heap } = this;
    const count = (length + 3) >> 2;
    const { words } = scratch.take(4 * (count % this.wordsPerPage), 0).slab;
    this.walkPieces(from, count, words, 0, copyOut);
    this.cutPieces(to, count % this.wordsPerPage, owner);
    this.walkPieces(to, count, words, 0, copyIn);
    const chain = (heap.region.words[to + CHAIN] = heap.region.words[from + CHAIN]);
    if (chain !== 0) heap.retainChain(chain);
  }

  /** Fills `packet`. Safe without the lock, where false means garbage, or memory not yet in view. */
  copyTo(at: number, packet: Packet): boolean {
    return this.walk(at, packet, copyOut);
  }

  /** Safe without the lock. */
  matches(at: number, key: Packet): boolean {
    // Or a key that is out of view would pass for another.
    this.heap.account.arena.catchUp();
    return this.walk(at, key, compare);
  }

  free(at: number): void {
    const { heap } = this;
    const { words } = heap.region;
    if (words[at + CHAIN] !== 0) heap.releaseChain(words[at + CHAIN]);
    for (let i = PIECES; i < LONG_PAYLOAD_WORDS && words[at + i] !== 0; i++)
      heap.free(words[at + i]);
  }

  /** The chain and the pieces. */
  usesOf(at: number): number[] {
    return [...this.heap.region.words.subarray(at, at + LONG_PAYLOAD_WORDS)].filter(Boolean);
  }

  private cutPieces(at: number, count: number, owner: number): void {
    const { heap } = this;
    let left = wordsFor(4 * count);
    for (let i = 0; i < MOST_PIECES; i++) {
      let piece = 0;
      if (left > 0) {
        let size = BLOCK_HEADER_WORDS + left;
        if (i < MOST_PIECES - 1 && heap.findFree(size) === 0) {
          const holeSize = heap.largestFreeSize();
          if (4 * holeSize >= this.longestShortBytes / 2) size = Math.min(size, holeSize);
        }
        piece = heap.allocate(size, owner);
        left -= heap.sizeOf(piece) - BLOCK_HEADER_WORDS;
      }
      heap.region.words[at + PIECES + i] = piece;
    }
  }

  private walk(at: number, packet: Packet, visit: Visit): boolean {
    const { words } = packet.slab;
    const first = packet.start >> 2;
    const count = packet.wordCount();
    return (
      this.walkChain(at, count, words, first, visit) &&
      this.walkPieces(at, count, words, first + count - (count % this.wordsPerPage), visit)
    );
  }

  /** `count` is the length of the whole payload, in words. */
  private walkChain(
    at: number,
    count: number,
    other: Int32Array,
    from: number,
    visit: Visit,
  ): boolean {
    const { words } = this.heap.region;
    const { wordsPerPage } = this;
    let page = words[at + CHAIN];
    for (let done = 0; done + wordsPerPage <= count; done += wordsPerPage) {
      if (!(page > 0 && page + this.heap.pageWords <= words.length)) return false;
      if (!visit(words, page + PAGE_HEADER_WORDS, other, from + done, wordsPerPage)) return false;
      page = words[page + LINK];
    }
    return true;
  }

  private walkPieces(
    at: number,
    count: number,
    other: Int32Array,
    from: number,
    visit: Visit,
  ): boolean {
    const { words } = this.heap.region;
    const end = from + (count % this.wordsPerPage);
    let next = from;
    for (let i = 0; i < MOST_PIECES && next < end; i++) {
      const piece = words[at + PIECES + i];
      if (!(piece > 0 && piece < words.length)) return false;
      const start = piece + BLOCK_HEADER_WORDS;
      const length = Math.min(end - next, this.heap.sizeOf(piece) - BLOCK_HEADER_WORDS);
      if (length <= 0 || start + length > words.length) return false;
      if (!visit(words, start, other, next, length)) return false;
      next += length;
    }
    return next === end;
  }
}
