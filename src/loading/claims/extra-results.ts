/** A result of `loadAll` that no load asked for has no claim for a write to cancel. */
import type { Draft } from '../../store/records.js';
import type { TagLog } from '../../store/tags/tag-log.js';
import type { ClaimTable } from './claim-table.js';

/** How things stood when `loadAll` was called. */
export interface CallStart {
  /** The segment's count of writes. */
  writeCount: number | undefined;
  /** By the ticker. */
  startedAtMs: number;
  /** Where the tag log was finished up to. */
  tagsSeen: number;
}

/** Stores it unless anything since the call began may have outdated it. Returns its row, or 0. */
export function storeExtraResult(
  { segment, records }: ClaimTable,
  tagLog: TagLog,
  draft: Draft,
  { writeCount, startedAtMs, tagsSeen }: CallStart,
): number {
  const { entries } = segment;
  return segment.arena.transact(() => {
    const row = entries.find(draft.key, draft.hash);
    const isNewer =
      row !== 0 && entries.records.writtenAtMs(segment.rows.targetOf(row)) > startedAtMs;
    if (isNewer || segment.writeCount() !== writeCount) return 0;
    if (records.find(draft.key, draft.hash) !== 0) return 0;
    if (tagLog.firstOf(draft.tags?.hashes, tagsSeen)) return 0;
    entries.prepare(row, draft);
    return segment.putAndTidy(row, draft);
  });
}
