/**
 * Pages of one size in one buffer, lent to the heaps of several arenas. A page that one heap gives
 * back serves any other, so the buffer grows to the peak of the whole cache and not to the sum of
 * its parts' peaks. The pool also counts the tables, since one budget covers both.
 *
 *   word 0   1 ...
 *   LINK     the borrower's
 *
 * A page is named by its first word, and page 0 is null. LINK leads to the next page of a list. Every
 * list has a known length, so its last link means nothing. The pool's lock is the innermost.
 *
 * The pool and a borrower commit separately, and a thread may die between. So each side counts the
 * pages that have ever gone each way, and a difference names the pages in between: see `PageAccount`.
 */
import { Arena } from '../arena.js';
import { LARGEST_BACKING_BYTES } from '../backing.js';
import type { Memory } from '../memory.js';
import type { Region } from '../region.js';
import { type Budget, CONTROL_RESERVE_BYTES } from './budget.js';

export const LINK = 0;

const TABLE_BYTES = 0;
const PAGES_MADE = 2;
const PAGES_LENT = 3;
const FREE_HEAD = 4;
/** What `allow` has raised the limit on lent pages to. */
const PAGES_ALLOWED = 5;
const HAS_OUTSIZE = 6;
const POOL_WORDS = 8;

/** For each borrower. The totals wrap. */
const LENT_TOTAL = 0;
const LAST_LENT = 1;
const RETURNED_TOTAL = 2;
const BORROWER_WORDS = 4;

export class PagePool {
  readonly arena: Arena;
  readonly region: Region;
  readonly pageWords: number;
  /** What the control heap holds apart from notices. The budget has a reserve for that. */
  controlBytes = (): number => 0;
  private readonly header: Region;
  private readonly base: number;
  private readonly borrowers: Arena[] = [];

  constructor(
    memory: Memory,
    readonly budget: Budget,
  ) {
    this.arena = new Arena(memory);
    this.region = this.arena.region(LARGEST_BACKING_BYTES, budget.poolGrowth);
    this.pageWords = budget.pageBytes / 4;
    this.header = this.arena.header;
    this.base = this.arena.fields(POOL_WORDS);
  }

  /** Adds a borrower, and returns its id. */
  enrol(arena: Arena): number {
    this.borrowers.push(arena);
    return this.arena.fields(BORROWER_WORDS);
  }

  /** Lends a list of pages, or returns 0 if that would pass the limit by more than `overdraft`. */
  lend(borrower: number, count: number, overdraft: number): number {
    const { header, base } = this;
    return this.arena.transact(() => {
      if (count > this.pagesLeft() + overdraft) return 0;
      this.makeAtLeast(this.pagesLent() + count);
      const first = header.words[base + FREE_HEAD];
      const last = this.lastOf(first, count);
      header.set(base + FREE_HEAD, this.region.words[last + LINK]);
      header.add(base + PAGES_LENT, count);
      this.region.set(last + LINK, header.words[borrower + LAST_LENT]);
      header.set(borrower + LAST_LENT, first);
      header.add(borrower + LENT_TOTAL, count);
      return first;
    });
  }

  /** Takes back the pages that a borrower was lent and has not kept, and those that it has released. */
  reconcile(borrower: number, keptTotal: number, releasedTotal: number, released: number): void {
    const { header } = this;
    this.arena.transact(() => {
      const unkept = (header.words[borrower + LENT_TOTAL] - keptTotal) | 0;
      this.takeBack(header.words[borrower + LAST_LENT], unkept);
      header.set(borrower + LENT_TOTAL, keptTotal);
      this.takeBack(released, (releasedTotal - header.words[borrower + RETURNED_TOTAL]) | 0);
      header.set(borrower + RETURNED_TOTAL, releasedTotal);
    });
  }

  /** The lent pages that the limit applies to. Without the lock, a hint. */
  pagesCharged(): number {
    return this.pagesLent() - this.pagesInReserve();
  }

  /** Without the lock, a hint. */
  pagesHeldBy(borrower: number): number {
    const { words } = this.header;
    return (words[borrower + LENT_TOTAL] - words[borrower + RETURNED_TOTAL]) | 0;
  }

  /** How many more pages `lend` would give. Without the lock, a hint. */
  pagesLeft(): number {
    const usual = this.pagesIn(Math.min(this.budget.usualPageBytes(), this.mostPageBytes()));
    return Math.max(this.header.words[this.base + PAGES_ALLOWED], usual) - this.pagesCharged();
  }

  /** What the budget lets the pages take. Without the lock, a hint. */
  mostPageBytes(): number {
    return this.budget.mostPageBytes(this.header.float(this.base + TABLE_BYTES), this.hasOutsize());
  }

  /** Raises the limit so that `count` more can be lent, unless all would then take over `mostBytes`. */
  allow(count: number, mostBytes: number): boolean {
    return this.arena.transact(() => {
      if (count <= this.pagesLeft()) return true;
      const wanted = this.pagesCharged() + count;
      if (wanted > this.pagesIn(mostBytes)) return false;
      this.header.set(this.base + PAGES_ALLOWED, wanted);
      return true;
    });
  }

  /** Widens the budget, for good, if an entry of this size calls for it. */
  expectEntry(entryBytes: number): void {
    if (this.budget.isOutsize(entryBytes)) this.header.words[this.base + HAS_OUTSIZE] = 1;
  }

  /** Lets the borrowers' tables grow by this much, if the budget allows or it `isNeeded`. */
  chargeTables(extraBytes: number, isNeeded: boolean): boolean {
    const { header, base } = this;
    return this.arena.transact(() => {
      const tableBytes = header.float(base + TABLE_BYTES) + extraBytes;
      const made = header.words[base + PAGES_MADE] - this.pagesInReserve();
      const pages = Math.max(made, header.words[base + PAGES_ALLOWED]);
      const mostBytes = this.budget.mostTableBytes(4 * this.pageWords * pages, this.hasOutsize());
      if (tableBytes > mostBytes && !isNeeded) return false;
      header.setFloat(base + TABLE_BYTES, tableBytes);
      return true;
    });
  }

  /** Waits for the borrowers' writers, and recovers the pages that dead ones had taken. */
  settle(): void {
    for (const arena of this.borrowers) arena.settle();
  }

  /** Checks the pool against `pages`, which are all that a borrower has. Needs the borrower's lock. */
  audit(check: (holds: boolean, what: string) => void, borrower: number, pages: number[]): void {
    const { words } = this.header;
    this.arena.transact(() => {
      const made = words[this.base + PAGES_MADE];
      const first = this.base + POOL_WORDS;
      const lent = this.borrowers.reduce(
        (sum, _, i) => sum + this.pagesHeldBy(first + i * BORROWER_WORDS),
        0,
      );
      check(lent === this.pagesLent(), 'the lent pages add up');
      check(pages.length === this.pagesHeldBy(borrower), 'no page has leaked');
      const all = [...pages, ...this.listFrom(words[this.base + FREE_HEAD], made - lent)];
      const isPage = (page: number): boolean =>
        page > 0 && page % this.pageWords === 0 && page <= made * this.pageWords;
      check(all.every(isPage) && new Set(all).size === all.length, 'a page has one use');
    });
  }

  /** The pages of a list. Needs the lock, or that of the borrower that has them. */
  listFrom(first: number, count: number): number[] {
    this.region.refresh();
    const pages = [first];
    while (pages.length < count) pages.push(this.region.words[pages[pages.length - 1] + LINK]);
    return pages.slice(0, count);
  }

  private takeBack(first: number, count: number): void {
    if (count === 0) return;
    const { header, base } = this;
    this.region.set(this.lastOf(first, count) + LINK, header.words[base + FREE_HEAD]);
    header.set(base + FREE_HEAD, first);
    header.add(base + PAGES_LENT, -count);
  }

  /** Puts new pages at the head of the free list, in the order of their addresses. */
  private makeAtLeast(count: number): void {
    const { header, base, pageWords, region } = this;
    const made = header.words[base + PAGES_MADE];
    if (count <= made) return;
    const [first, last] = [(made + 1) * pageWords, count * pageWords];
    if (last + pageWords > region.words.length) {
      // A plain buffer is replaced. Even if the stack overflows, no borrower may write to the old one.
      for (const arena of this.borrowers) arena.distrustViews();
      region.ensure(last + pageWords);
      for (const arena of this.borrowers) arena.catchUp();
    }
    for (let page = first; page < last; page += pageWords) {
      region.words[page + LINK] = page + pageWords;
    }
    region.words[last + LINK] = header.words[base + FREE_HEAD];
    header.set(base + FREE_HEAD, first);
    header.set(base + PAGES_MADE, count);
  }

  private lastOf(first: number, count: number): number {
    let page = first;
    for (let left = count - 1; left > 0; left--) page = this.region.words[page + LINK];
    return page;
  }

  private pagesLent(): number {
    return this.header.words[this.base + PAGES_LENT];
  }

  private pagesInReserve(): number {
    return this.pagesIn(Math.min(Math.max(this.controlBytes(), 0), CONTROL_RESERVE_BYTES));
  }

  private hasOutsize(): boolean {
    return this.header.words[this.base + HAS_OUTSIZE] === 1;
  }

  private pagesIn(sizeBytes: number): number {
    return Math.floor(sizeBytes / (4 * this.pageWords));
  }
}
