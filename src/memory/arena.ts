/**
 * An arena is what one lock guards: a header of fixed size, some growable regions, and the journal
 * that makes each change to them all or nothing.
 *
 *   the lock  GROWTHS  (unused)  the journal  the header
 */
import { Lock, LOCK_WORDS } from '../threads/lock.js';
import type { Growth } from './backing.js';
import { Journal, JOURNAL_WORDS, PAGED_JOURNAL_WORDS } from './journal.js';
import { LINE_BYTES, type Memory, wholeLines } from './memory.js';
import { Region } from './region.js';

const LINE_WORDS = LINE_BYTES / 4;
const JOURNAL = LOCK_WORDS + 2;
const HEADER_WORDS = 16 * LINE_WORDS;

/** The control memory that an arena takes. */
export function arenaBytes(hasPagedHeap: boolean): number {
  return wholeLines(4 * (JOURNAL + journalWords(hasPagedHeap))) + 4 * HEADER_WORDS;
}

function journalWords(hasPagedHeap: boolean): number {
  return hasPagedHeap ? PAGED_JOURNAL_WORDS : JOURNAL_WORDS;
}

export class Arena {
  readonly lock: Lock;
  readonly journal: Journal;
  /** The fixed fields of the arena's structures, dealt out by `fields`. */
  readonly header: Region;
  /** Runs after a rollback, to mend what the journal does not cover. */
  afterRollBack: (() => void) | undefined;
  /** Squares the arena with its page pool: after a rollback, and after a commit that needs it. */
  reconcile: ((isRepair: boolean) => void) | undefined;
  needsReconciling = false;
  private readonly regions: Region[];
  private readonly growths: Int32Array;
  private seenGrowths = 0;
  private headerWordsUsed = 0;

  constructor(
    private readonly memory: Memory,
    hasPagedHeap = false,
  ) {
    const { control, threads } = memory;
    const sizeBytes = arenaBytes(hasPagedHeap);
    const offset = memory.carve(sizeBytes);
    this.lock = new Lock(control, offset, threads, () => this.repair());
    this.growths = new Int32Array(control, offset + 4 * LOCK_WORDS, 1);
    this.journal = new Journal(
      new Int32Array(control, offset + 4 * JOURNAL, journalWords(hasPagedHeap)),
    );
    this.header = new Region(0, this.journal);
    this.header.view(control, offset + sizeBytes - 4 * HEADER_WORDS, HEADER_WORDS);
    this.regions = [this.header];
  }

  /** Deals out zeroed words of the header, and returns the index of the first, which is even. */
  fields(count: number): number {
    const first = this.headerWordsUsed;
    this.headerWordsUsed += count + (count & 1);
    if (this.headerWordsUsed > HEADER_WORDS) throw new Error('The arena header is full');
    return first;
  }

  /** Deals out words that are read without the lock, on a line that other writes leave alone. */
  isolatedFields(count: number): number {
    this.fields(-this.headerWordsUsed & (LINE_WORDS - 1));
    return this.fields(Math.ceil(count / LINE_WORDS) * LINE_WORDS);
  }

  /** Adds a region, empty at first. */
  region(maxBytes: number, growth?: Growth): Region {
    return this.regionOver({ backing: this.memory.nextBacking(maxBytes, growth) });
  }

  /** Adds a region with the buffer of another. */
  regionOver({ backing }: Pick<Region, 'backing'>): Region {
    const region = new Region(this.regions.length, this.journal, backing, () => this.noteGrowth());
    this.regions.push(region);
    return region;
  }

  /** Runs `action` under the lock and commits. If it throws, what it had not committed is undone. */
  transact<T>(action: () => T): T {
    return this.lock.holdFor(this.perform, action) as T;
  }

  /** Makes the changes so far permanent. Needs the lock. */
  commit(): void {
    this.journal.commit();
    if (this.needsReconciling) this.reconcileNow(false);
  }

  /** Waits for the current writer, or undoes its work if it is dead. */
  settle(): void {
    if (this.lock.isHeld()) this.transact(() => {});
  }

  /** Follows growth by other threads. */
  catchUp(): void {
    const growths = this.growths[0];
    if (growths === this.seenGrowths) return;
    this.refreshViews();
    this.seenGrowths = growths;
  }

  /** Follows buffers that have been replaced. */
  refreshViews(): void {
    for (const region of this.regions) region.refresh();
  }

  /** Makes the next transaction on this thread look at its buffers again. */
  distrustViews(): void {
    this.seenGrowths = -1;
  }

  /** Tells every thread to look at the buffers again. Needs the lock. */
  noteGrowth(): void {
    this.growths[0]++;
    this.catchUp();
  }

  private readonly perform = (action: () => unknown): unknown => {
    this.catchUp();
    // This thread's last transaction threw, and another thread has repaired it.
    if (this.needsReconciling) this.reconcileNow(false);
    const result = action();
    this.commit();
    return result;
  };

  private reconcileNow(isRepair: boolean): void {
    this.needsReconciling = false;
    this.reconcile?.(isRepair);
  }

  private repair(): void {
    // The dead thread may have grown a buffer without saying so.
    this.noteGrowth();
    this.journal.rollBack(this.regions);
    this.afterRollBack?.();
    this.reconcileNow(true);
  }
}
