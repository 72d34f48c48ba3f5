/** Removes entries by tag: first the tags go in the log, which stops loads, then each segment is swept. */
import { Cause } from '../../store/removal.js';
import type { Segment } from '../../store/segment.js';
import type { Store } from '../../store/store.js';
import { tagListOf } from '../../store/tags/tag-list.js';
import { MOST_PENDING_TAGS } from '../../store/tags/tag-log.js';

const STEPS_PER_LOCK = 256;

interface InvalidatorHost {
  now(): number;
  deliverRemovals(): void;
}

export class TagInvalidator {
  constructor(
    private readonly store: Store,
    private readonly host: InvalidatorHost,
  ) {}

  invalidate(tags: readonly string[]): void {
    const { tagLog, changes, memory } = this.store;
    for (let first = 0; first < tags.length; first += MOST_PENDING_TAGS) {
      const { hashes } = tagListOf(tags.slice(first, first + MOST_PENDING_TAGS), memory.seeds);
      if (changes.isWatched()) for (const hash of hashes) changes.add(hash);
      while (!tagLog.begin(hashes)) this.finishPending();
      this.finishPending();
    }
  }

  /** Returns a function that says whether `tag` may have been invalidated since this call. */
  watch(tag: string): () => boolean {
    const { tagLog, memory } = this.store;
    const { hashes } = tagListOf([tag], memory.seeds);
    const since = tagLog.finished();
    return () => tagLog.firstOf(hashes, since) !== undefined;
  }

  /** Call before an entry is written, or an invalidation that began earlier could remove it later. */
  finishIfPending(tags: readonly number[]): void {
    const { tagLog } = this.store;
    if (tagLog.firstOf(tags, tagLog.finished())) this.finishPending();
  }

  /** Sees an invalidation through, whichever thread began it. */
  finishPending(): void {
    const { tagLog, segments } = this.store;
    if (tagLog.begun() === tagLog.finished()) return;
    const { tags, last } = tagLog.pending();
    // Once another thread has finished it, an entry with one of these tags is a newer one.
    const isPending = (): boolean => tagLog.finished() < last;
    for (const segment of segments) this.sweep(segment, [...tags], isPending);
    tagLog.finish(last);
    // Not before, where that can be helped: a load that a listener began would count as outdated.
    this.host.deliverRemovals();
  }

  private sweep(segment: Segment, tags: number[], isPending: () => boolean): void {
    const { arena, entries } = segment;
    for (; ; this.host.deliverRemovals()) {
      const nowMs = this.host.now();
      const hasMore = arena.transact(
        () => entries.tags.rowCount() > 0 && isPending() && this.removeSome(segment, tags, nowMs),
      );
      if (!hasMore) return;
    }
  }

  /** Pops the tags that have no entry left, and says whether there is more to do. Needs the lock. */
  private removeSome({ entries, rows }: Segment, tags: number[], nowMs: number): boolean {
    const { store } = this;
    for (let steps = 0; steps < STEPS_PER_LOCK && tags.length > 0; steps++) {
      const row = entries.tags.anEntryWith(tags[tags.length - 1]);
      if (row === 0) {
        tags.pop();
        continue;
      }
      // A snapshot that is being loaded may have this key under other tags.
      if (store.changes.isWatched()) store.noteChange(entries.records.keyOf(rows.targetOf(row)));
      entries.remove(row, entries.causeFor(row, Cause.EXPLICIT, nowMs));
    }
    return tags.length > 0;
  }
}
