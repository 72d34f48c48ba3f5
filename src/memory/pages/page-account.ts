/**
 * One arena's dealings with its pool. Every method needs the arena's lock.
 *
 * The pool commits a loan at once, and the arena counts it as kept in its own transaction. After a
 * rollback the pool has lent more than was kept, and takes back that many of the latest. A release
 * is the reverse: the arena lists the pages in its transaction, and the pool takes them once that
 * has committed. So `reconcile` may be cut short and run again, and no page is lost or lent twice.
 */
import type { Packet } from '../../support/packet.js';
import type { Arena } from '../arena.js';
import type { Region } from '../region.js';
import { LINK, type PagePool } from './page-pool.js';

const KEPT_TOTAL = 0;
const RELEASED_TOTAL = 1;
const LAST_RELEASED = 2;
/** How much of the pool's buffer other threads have been told to view. */
const VIEW_WORDS = 3;

/** Ends a transaction that the budget has no room for. `Room` makes some, and runs it again. */
export class NoRoom extends Error {
  /** The pages that the transaction wanted in all, or 0 if it wanted a place in a table. */
  pages = 0;
}

/** One serves all, since its stack would cost more than the write. */
const noRoom = new NoRoom('A cache has no room within its budget');

export class PageAccount {
  /** The pool's buffer, under this arena's journal. */
  readonly region: Region;
  /** How many pages `take` may borrow past the limit. Only a caller that can make room lowers it. */
  overdraft = Infinity;
  /** The chain that this transaction has written, which a load's entry and its result can share. */
  latestChain: { packet: Packet; chain: number } | undefined;
  private readonly header: Region;
  private readonly base: number;
  private readonly id: number;
  private uncommittedPages = 0;
  private hasReleased = false;

  constructor(
    readonly arena: Arena,
    readonly pool: PagePool,
  ) {
    this.region = arena.regionOver(pool.region);
    this.header = arena.header;
    this.base = arena.fields(4);
    this.id = pool.enrol(arena);
    arena.reconcile = (isRepair): void => this.reconcile(isRepair);
  }

  /** Borrows a list of pages, and returns the first. */
  take(count: number): number {
    const { arena, header, base, pool } = this;
    arena.needsReconciling = true;
    const first = pool.lend(this.id, count, this.overdraft);
    this.uncommittedPages += count;
    if (first === 0) throw noRoomFor(this.uncommittedPages);
    header.add(base + KEPT_TOTAL, count);
    const { length } = pool.region.words;
    if (length > header.words[base + VIEW_WORDS]) {
      arena.noteGrowth();
      header.words[base + VIEW_WORDS] = length;
    }
    return first;
  }

  /** Gives back a list of pages, once the transaction has committed. */
  release(first: number, count: number): void {
    const { header, base, region } = this;
    let last = first;
    for (let left = count - 1; left > 0; left--) last = region.words[last + LINK];
    this.hasReleased = this.arena.needsReconciling = true;
    region.set(last + LINK, header.words[base + LAST_RELEASED]);
    header.set(base + LAST_RELEASED, first);
    header.add(base + RELEASED_TOTAL, count);
  }

  /** A hint that takes no lock. */
  heldBytes(): number {
    return this.pool.pagesHeldBy(this.id) * this.pool.budget.pageBytes;
  }

  audit(check: (holds: boolean, what: string) => void, pages: number[]): void {
    this.pool.audit(check, this.id, pages);
  }

  private reconcile(isRepair: boolean): void {
    const { base } = this;
    const { words } = this.header;
    const isSquare = !isRepair && !this.hasReleased;
    this.latestChain = undefined;
    this.uncommittedPages = 0;
    this.hasReleased = false;
    if (isSquare) return;
    const [kept, released] = [words[base + KEPT_TOTAL], words[base + RELEASED_TOTAL]];
    this.pool.reconcile(this.id, kept, released, words[base + LAST_RELEASED]);
  }
}

export function noRoomFor(pages: number): NoRoom {
  noRoom.pages = pages;
  return noRoom;
}
