/**
 * A heap made of pages from a pool. A page goes back as soon as it is empty, and `evacuate` empties
 * one by moving its blocks into the holes of the others. No block is larger than a page: what is
 * longer lies in a chain of whole pages, which several blocks may share.
 *
 *                word 0   1           2       3         4 ...                   the last 2
 *   of blocks    LINK     PREVIOUS    NEXT    (unused)  blocks                  a block of size 0
 *   of a chain   LINK     REFERENCES  LENGTH  (unused)  bytes (see `Payloads`)
 *
 * The pages of blocks form a ring. REFERENCES and LENGTH are only in a chain's first page.
 */
import { Heap } from '../heap.js';
import type { PageAccount } from './page-account.js';

export const PAGE_HEADER_WORDS = 4;
const PAGE_END_WORDS = 2;
const PREVIOUS = 1;
const NEXT = 2;
const REFERENCES = 1;
const LENGTH = 2;

/** The page that `evacuate` looks at next. */
const RING = 0;
const RING_PAGES = 1;
const SMALL_PINNED_WORDS = 2;

/** A claim with a key of usual length is no larger. */
const LARGEST_SMALL_BLOCK = 64;
const PAGES_COMPARED = 4;

export class PagedHeap extends Heap {
  readonly pageWords: number;
  /** The largest block. */
  readonly blockWordsPerPage: number;
  private readonly fields: number;
  /** The page that is being evacuated, whose holes must stay empty, or 0. */
  private leaving = 0;

  constructor(readonly account: PageAccount) {
    super(account.arena, account.region);
    this.pageWords = account.pool.pageWords;
    this.blockWordsPerPage = this.pageWords - PAGE_HEADER_WORDS - PAGE_END_WORDS;
    this.fields = account.arena.fields(3);
  }

  override allocate(size: number, owner = 0): number {
    const block = super.allocate(size, owner);
    if (owner === 0) this.countPinned(block, 1);
    return block;
  }

  override free(block: number): void {
    if (this.ownerOf(block) === 0) this.countPinned(block, -1);
    super.free(block);
  }

  override findFree(size: number): number {
    const { leaving } = this;
    if (leaving === 0) return super.findFree(size);
    return this.findFreeOutside(size, leaving, leaving + this.pageWords);
  }

  /** The size of about the largest free block, which `findFree` would find, or 0. */
  largestFreeSize(): number {
    const { leaving } = this;
    const block = this.largestFreeOutside(leaving, leaving && leaving + this.pageWords);
    return block && this.sizeOf(block);
  }

  /** The pages that hold blocks. Without the lock, a hint. */
  blockPages(): number {
    return this.header.words[this.fields + RING_PAGES];
  }

  /** The words in small blocks that cannot move: those of loads in flight. Without the lock, a hint. */
  smallPinnedWords(): number {
    return this.header.words[this.fields + SMALL_PINNED_WORDS];
  }

  /** Borrows `count` pages, and returns the first. */
  createChain(count: number): number {
    const chain = this.account.take(count);
    this.region.words[chain + REFERENCES] = 1;
    this.region.words[chain + LENGTH] = count;
    return chain;
  }

  retainChain(chain: number): void {
    this.region.add(chain + REFERENCES, 1);
  }

  releaseChain(chain: number): void {
    const { words } = this.region;
    if (words[chain + REFERENCES] > 1) this.region.add(chain + REFERENCES, -1);
    else this.account.release(chain, words[chain + LENGTH]);
  }

  /**
   * Empties the sparsest of the next few pages, unless a block in each cannot move. `move` gives all
   * the blocks of an owner new places, and commits.
   */
  evacuate(move: (owner: number) => void): void {
    if (this.blockPages() < 2) return;
    let [sparsest, leastWords] = [0, this.blockWordsPerPage];
    let page = this.header.words[this.fields + RING];
    for (let looks = 0; looks < PAGES_COMPARED; looks++, page = this.region.words[page + NEXT]) {
      const usedWords = this.movableWordsIn(page);
      if (usedWords < leastWords) [sparsest, leastWords] = [page, usedWords];
    }
    this.header.set(this.fields + RING, page);
    this.account.arena.commit();
    try {
      // The holes at the start of the page merge, and `addHole` ends the loop with the last move.
      for (this.leaving = sparsest; this.leaving !== 0;) {
        const first = sparsest + PAGE_HEADER_WORDS;
        move(this.ownerOf(this.isFree(first) ? first + this.sizeOf(first) : first));
      }
    } finally {
      this.leaving = 0;
    }
  }

  override auditUses(check: (holds: boolean, what: string) => void, uses: number[]): number {
    const { words } = this.region;
    const isChain = (use: number): boolean => use % this.pageWords === 0;
    const blocks = uses.filter((use) => !isChain(use));
    const references = new Map<number, number>();
    for (const chain of uses.filter(isChain))
      references.set(chain, (references.get(chain) ?? 0) + 1);
    const chained = [...references].flatMap(([chain, count]) => {
      check(words[chain + REFERENCES] === count, 'a chain counts its references');
      return this.account.pool.listFrom(chain, words[chain + LENGTH]);
    });
    this.account.audit(check, [...this.ring(check), ...chained]);
    const pinnedWords = blocks
      .filter((block) => this.ownerOf(block) === 0 && this.sizeOf(block) <= LARGEST_SMALL_BLOCK)
      .reduce((sum, block) => sum + this.sizeOf(block), 0);
    check(pinnedWords === this.smallPinnedWords(), 'the pinned blocks add up');
    return super.auditUses(check, blocks) + 4 * this.pageWords * chained.length;
  }

  protected override spans(check: (holds: boolean, what: string) => void): [number, number][] {
    return this.ring(check).map((page) => {
      const first = page + PAGE_HEADER_WORDS;
      check(this.sizeOf(first) < this.blockWordsPerPage || !this.isFree(first), 'no page is empty');
      return [first, first + this.blockWordsPerPage];
    });
  }

  protected override extend(size: number): number {
    if (size > this.blockWordsPerPage) throw new Error('A block is larger than a page');
    const page = this.account.take(1);
    const { header, fields, region } = this;
    // It goes last in the ring, since it is about to be filled.
    const next = this.blockPages() === 0 ? page : header.words[fields + RING];
    this.join(next === page ? page : region.words[next + PREVIOUS], page);
    this.join(page, next);
    if (next === page) header.set(fields + RING, page);
    header.add(fields + RING_PAGES, 1);
    return this.startSpan(page + PAGE_HEADER_WORDS, this.blockWordsPerPage, size);
  }

  protected override addHole(block: number, size: number): void {
    if (size < this.blockWordsPerPage) return super.addHole(block, size);
    const { header, fields } = this;
    const page = block - PAGE_HEADER_WORDS;
    const next = this.region.words[page + NEXT];
    this.join(this.region.words[page + PREVIOUS], next);
    if (header.words[fields + RING] === page) header.set(fields + RING, next);
    header.add(fields + RING_PAGES, -1);
    this.account.release(page, 1);
    if (page === this.leaving) this.leaving = 0;
  }

  /** The words in use in a page, or more than a page has if some cannot move. */
  private movableWordsIn(page: number): number {
    let usedWords = 0;
    const first = page + PAGE_HEADER_WORDS;
    for (let block = first; block < first + this.blockWordsPerPage; block += this.sizeOf(block)) {
      if (this.isFree(block)) continue;
      if (this.ownerOf(block) === 0) return this.pageWords;
      usedWords += this.sizeOf(block);
    }
    return usedWords;
  }

  private countPinned(block: number, sign: number): void {
    const size = this.sizeOf(block);
    if (size <= LARGEST_SMALL_BLOCK) this.header.add(this.fields + SMALL_PINNED_WORDS, sign * size);
  }

  private join(first: number, second: number): void {
    this.region.set(first + NEXT, second);
    this.region.set(second + PREVIOUS, first);
  }

  private ring(check: (holds: boolean, what: string) => void): number[] {
    const { words } = this.region;
    const pages: number[] = [];
    const first = this.header.words[this.fields + RING];
    for (let page = first; pages.length < this.blockPages(); page = words[page + NEXT]) {
      check(words[words[page + NEXT] + PREVIOUS] === page, 'the ring links both ways');
      pages.push(page);
    }
    check(pages.length === 0 || words[first + PREVIOUS] === pages.at(-1), 'the ring is closed');
    return pages;
  }
}
