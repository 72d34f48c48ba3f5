/**
 * A failed load puts off the key's next, for twice as long each time. The entry that the load would
 * have replaced keeps the count of failures, and its refresh time is the time to try again.
 */
import type { Entries } from '../../store/entries.js';
import type { Segment } from '../../store/segment.js';
import type { NewClaim } from './claim-records.js';

const FIRST_DELAY_MS = 100;
const LONGEST_DELAY_MS = 60_000;

type Key = NewClaim['key'];

/** Counts a failure against the entry in `row`, if any. Needs the lock. */
export function backOff(entries: Entries, row: number, nowMs: number): void {
  if (row === 0) return;
  const { records } = entries;
  const record = entries.rows.targetOf(row);
  const dueAtMs = records.refreshAtMs(record);
  if (dueAtMs === Infinity) return;
  // A live entry's reload is never brought forward. An expired one's time is free for its retry.
  const earliestMs = entries.isLive(row, nowMs) ? dueAtMs : 0;
  const retryAtMs = Math.max(nowMs + delayMs(records.failures(record)), earliestMs);
  records.backOff(record, retryAtMs);
  entries.reloads?.file(row, retryAtMs);
}

/** Puts off the key's next load, unless it has been put off or written meanwhile. */
export function backOffIfDue({ arena, entries, rows }: Segment, key: Key, nowMs: number): void {
  arena.transact(() => {
    const row = entries.find(key.packet, key.hash);
    if (row === 0) return;
    const isDue = entries.isLive(row, nowMs)
      ? nowMs > entries.records.refreshAtMs(rows.targetOf(row))
      : !isPutOff(entries, row, nowMs);
    if (isDue) backOff(entries, row, nowMs);
  });
}

/** Whether the key's entry has expired, and the load to replace it has lately failed. */
export function isBackingOff({ arena, entries }: Segment, key: Key, nowMs: number): boolean {
  return arena.transact(() => {
    const row = entries.find(key.packet, key.hash);
    return row !== 0 && !entries.isLive(row, nowMs) && isPutOff(entries, row, nowMs);
  });
}

function isPutOff({ records, rows }: Entries, row: number, nowMs: number): boolean {
  const record = rows.targetOf(row);
  const retryAtMs = records.refreshAtMs(record);
  const failures = retryAtMs === Infinity ? 0 : records.failures(record);
  // A time that is further off than any retry is that of a reload which never came due.
  return failures > 0 && nowMs <= retryAtMs && retryAtMs <= nowMs + delayMs(failures - 1);
}

function delayMs(earlierFailures: number): number {
  return Math.min(FIRST_DELAY_MS * 2 ** earlierFailures, LONGEST_DELAY_MS);
}
