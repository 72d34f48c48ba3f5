/**
 * Keeps a cache with `maximumBytes` within its budget of shared memory. A transaction that would
 * pass it is undone, room is made with no lock held, and it runs again. In order of preference:
 *
 * 1. Evict what the write would evict anyway.
 * 2. Compact a segment that has many holes.
 * 3. Let the pool grow, as far as the budget allows.
 * 4. Evict the coldest entries, though the limit has room for them. A write that has expired
 *    already is turned away instead.
 * 5. Wait for other threads to take the results and notices that hold the pages.
 * 6. Pass the budget, since neither may be dropped.
 */
import { NoRoom, type PageAccount } from '../memory/pages/page-account.js';
import type { PagePool } from '../memory/pages/page-pool.js';
import type { PagedHeap } from '../memory/pages/paged-heap.js';
import { monotonicMs } from '../support/clock.js';
import { sleep } from '../threads/sleep.js';
import type { Entries } from './entries.js';
import type { Eviction } from './eviction.js';
import { Cause } from './removal.js';
import type { Segment } from './segment.js';

/** For the pieces that a refused transaction had yet to allocate. */
const SPARE_PAGES = 2;
/**
 * What bytes may need while they move: a page's blocks before that page is free, or a removed entry's
 * into a notice. So an invalidation evicts only if a writer has taken the room that it freed.
 */
const MOVING_OVERDRAFT_PAGES = 4;
/** Below this share of holes, and a part-filled page, a heap is not worth compacting. */
const TOLERATED_WASTE = 1 / 16;
const MOST_FRUITLESS_EVACUATIONS = 24;
/** A refusal costs several writes, so each makes room for several. */
const MOST_ROWS_FREED = 32;
const SHARE_OF_ROWS_FREED = 1 / 64;
/** Loads in flight that take more than this are not made room for: a burst would empty the cache. */
const MOST_COVERED_CLAIM_BYTES = 64 * 1024;
/** How long results and notices are waited for: before an entry gives way to them, and before the budget does. */
const WAIT_BEFORE_EVICTING_MS = 50;
const WAIT_BEFORE_OVERDRAWING_MS = 2000;

/** What a transaction may do to get its room. */
export interface Means {
  /** Asked again while it waits. */
  mayEvict: () => boolean;
  mayWait: boolean;
}

const ANY_MEANS: Means = { mayEvict: () => true, mayWait: true };

export class Room {
  private readonly beforeEvicting = new Patience(WAIT_BEFORE_EVICTING_MS);
  private readonly beforeOverdrawing = new Patience(WAIT_BEFORE_OVERDRAWING_MS);

  constructor(
    private readonly segments: readonly Segment[],
    private readonly eviction: Eviction,
    /** Wakes the listener, and says how many notices wait for it. */
    private readonly urgeListener: () => number,
  ) {}

  /** Runs a transaction that allocates from `account`, which is `segment`'s, or else the notices'. */
  run<T>(
    account: PageAccount,
    segment: Segment | undefined,
    transaction: () => T,
    means = ANY_MEANS,
  ): T {
    const overdraft = segment ? 0 : MOVING_OVERDRAFT_PAGES;
    try {
      // Each round frees or raises something, or finds that another thread has.
      for (;;) {
        let pages: number;
        try {
          if (segment) forgetLastWrite(segment.entries);
          account.overdraft = overdraft;
          return transaction();
        } catch (error) {
          if (!(error instanceof NoRoom)) throw error;
          pages = error.pages;
        } finally {
          account.overdraft = Infinity;
        }
        account.pool.settle();
        if (pages > 0)
          this.makePages(account.pool, pages + SPARE_PAGES - overdraft, segment, means);
        else if (!segment || !this.freeRows(segment)) return transaction();
      }
    } finally {
      if (segment) segment.entries.refusesExpired = false;
    }
  }

  private makePages(
    pool: PagePool,
    pages: number,
    written: Segment | undefined,
    { mayEvict, mayWait }: Means,
  ): void {
    const { maximumBytes, pageBytes } = pool.budget;
    const { addedBytes = 0, replacedBytes = 0 } = written?.entries.incoming ?? {};
    const members = this.segments.filter((segment) => heapOf(segment).account.pool === pool);
    this.evict(this.segments, bytesIn(this.segments) + addedBytes - maximumBytes, written);
    if (this.compact(members, pool, pages)) return;
    // A result that is too large to store must still reach its waiters, and displaces nothing.
    if ((pages - 2 * SPARE_PAGES) * pageBytes > 1.05 * maximumBytes) {
      return void pool.allow(pages, Infinity);
    }
    // No eviction and no wait could free the old value, the new one, or this thread's loads.
    const ownBytes = replacedBytes + pages * pageBytes + MOST_COVERED_CLAIM_BYTES;
    const grow = (): boolean =>
      pool.allow(pages, Math.max(pool.mostPageBytes(), ownBytes) + excusedBytes(members));
    // Tried again while it waits, since what other writers are storing can then be evicted.
    const growOrEvict = (): boolean =>
      grow() ||
      (mayEvict() && this.evict(members, (pages - pool.pagesLeft()) * pageBytes, written));
    if (grow()) return;
    const isHeldUp = bytesOutsideEntries(members, pool) > maximumBytes / 8;
    if (mayWait && isHeldUp && this.beforeEvicting.waitFor(grow)) return;
    if (growOrEvict() || (written && refuseIfExpired(written.entries))) return;
    if (mayWait && this.beforeOverdrawing.waitFor(growOrEvict, this.urgeListener)) return;
    pool.allow(pages, Infinity);
  }

  /** Says whether there is room for `pages` afterwards. */
  private compact(members: Segment[], pool: PagePool, pages: number): boolean {
    const hasRoom = (): boolean => pool.pagesLeft() >= pages;
    let fewest = pool.pagesCharged();
    for (let fruitless = 0; fruitless < MOST_FRUITLESS_EVACUATIONS && !hasRoom(); fruitless++) {
      const segment = members.reduce((a, b) => (excessWaste(b) > excessWaste(a) ? b : a));
      if (excessWaste(segment) <= 0 || !evacuate(segment)) break;
      if (pool.pagesCharged() < fewest) [fewest, fruitless] = [pool.pagesCharged(), -1];
    }
    return hasRoom();
  }

  /** Evicts about this much, but not the entry that is being replaced. Says whether any left. */
  private evict(members: readonly Segment[], wantedBytes: number, written?: Segment): boolean {
    const goalBytes = Math.max(0, bytesIn(members) - wantedBytes);
    const isShort = (): boolean => bytesIn(members) > goalBytes;
    return isShort() && this.eviction.evictWhile(isShort, members, Cause.SIZE, written);
  }

  private freeRows(segment: Segment): boolean {
    const share = segment.entries.totals.count() * SHARE_OF_ROWS_FREED;
    const wanted = Math.max(1, Math.min(share, MOST_ROWS_FREED));
    return (
      this.eviction.evictWhile((freed) => freed < wanted, [segment], Cause.SIZE, segment) ||
      refuseIfExpired(segment.entries)
    );
  }
}

/** The next transaction may write no entry, and then none must be made room for. */
function forgetLastWrite(entries: Entries): void {
  const { incoming } = entries;
  incoming.addedBytes = incoming.replacedBytes = entries.lastWrittenRow = 0;
  incoming.isExpired = false;
}

/** Has the write turned away when it runs again, if it has expired already. Says whether it has. */
function refuseIfExpired(entries: Entries): boolean {
  entries.refusesExpired ||= entries.incoming.isExpired;
  return entries.incoming.isExpired;
}

/** A wait that, once it has been in vain, is not tried again for a while: the holder may be this thread. */
class Patience {
  private nextTryAtMs = 0;

  constructor(private readonly longestMs: number) {}

  /** The time starts again whenever `progress` changes. */
  waitFor(isOver: () => boolean, progress = (): number => 0): boolean {
    let sinceMs = monotonicMs();
    if (sinceMs < this.nextTryAtMs) return false;
    for (let seen = progress(); !isOver(); sleep(1)) {
      if (progress() !== seen) [seen, sinceMs] = [progress(), monotonicMs()];
      if (monotonicMs() < sinceMs + this.longestMs) continue;
      this.nextTryAtMs = monotonicMs() + 10 * this.longestMs;
      return false;
    }
    return true;
  }
}

/** Returns false if there were no pages to move blocks to. */
function evacuate(segment: Segment): boolean {
  const heap = heapOf(segment);
  try {
    heap.account.overdraft = MOVING_OVERDRAFT_PAGES;
    segment.arena.transact(() => heap.evacuate((row) => segment.entries.move(row)));
    return true;
  } catch (error) {
    if (!(error instanceof NoRoom)) throw error;
    segment.arena.settle();
    return false;
  } finally {
    heap.account.overdraft = Infinity;
  }
}

/** The words in holes, beyond what is tolerated. */
function excessWaste(segment: Segment): number {
  const heap = heapOf(segment);
  return heap.freeWords() - (heap.blockPages() * TOLERATED_WASTE + 1) * heap.pageWords;
}

function excusedBytes(members: Segment[]): number {
  const claimBytes = 4 * members.reduce((sum, each) => sum + heapOf(each).smallPinnedWords(), 0);
  return Math.max(0, claimBytes - MOST_COVERED_CLAIM_BYTES);
}

/** At least this much of the lent pages is neither an entry's nor a hole. */
function bytesOutsideEntries(members: Segment[], pool: PagePool): number {
  const holeBytes = 4 * members.reduce((sum, segment) => sum + heapOf(segment).freeWords(), 0);
  return pool.pagesCharged() * pool.budget.pageBytes - holeBytes - bytesIn(members);
}

function bytesIn(segments: readonly Segment[]): number {
  return segments.reduce((sum, { entries }) => sum + entries.totals.bytes(), 0);
}

function heapOf(segment: Segment): PagedHeap {
  return segment.entries.heap as PagedHeap;
}
