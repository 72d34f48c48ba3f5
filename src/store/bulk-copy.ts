/** Copying a cache's entries out, and in again, while other threads use it. */
import { MAX_ENTRY_BYTES } from '../support/limits.js';
import type { Packet } from '../support/packet.js';
import { wideHash } from './index/hash.js';
import { Lookup } from './reader.js';
import type { Draft } from './records.js';
import type { Segment } from './segment.js';
import type { Store } from './store.js';

const ROWS_PER_LOCK = 1024;
/** A row's rank is its heat and 1, or 0 if it has no entry. */
const TOP_RANK = 255;
const MOST_WARMED = 2 ** 16;

/** An entry's times, by any one clock. */
export interface EntryTimes {
  writtenAtMs: number;
  usedAtMs: number;
  /** When it expires, reads aside. */
  deadlineMs: number;
}

export interface CopiedEntry extends EntryTimes {
  key: Packet;
  /** Scratch. */
  value: Packet;
  tags: Packet | undefined;
}

/**
 * Each entry as it is when it is reached, and between them `undefined` wherever a pause would do no
 * harm. It takes a byte for each row. An entry that is added meanwhile may be left out.
 */
export function* hottestFirst(store: Store, now: () => number): Generator<CopiedEntry | undefined> {
  const ranksBySegment: Buffer[] = [];
  for (const segment of store.segments) ranksBySegment.push(yield* ranksOf(segment));
  const lookup = new Lookup();
  for (let rank = TOP_RANK; rank > 0; rank--) {
    for (const segment of store.segments) {
      const ranks = ranksBySegment[segment.index];
      for (let row = 0; (row = ranks.indexOf(rank, row + 1)) > 0;) {
        yield copyEntry(segment, row, now(), lookup);
      }
    }
    yield;
  }
}

function* ranksOf({ arena, entries, rows }: Segment): Generator<undefined, Buffer> {
  const ranks = Buffer.alloc(arena.transact(() => rows.lastRow()) + 1);
  for (let first = 1; first < ranks.length; first += ROWS_PER_LOCK) {
    arena.transact(() => {
      for (let row = first; row < Math.min(first + ROWS_PER_LOCK, ranks.length); row++) {
        if (rows.targetOf(row) > 0) ranks[row] = Math.min(entries.heat(row) + 1, TOP_RANK);
      }
    });
    yield;
  }
  return ranks;
}

function copyEntry(
  { arena, entries, rows }: Segment,
  row: number,
  nowMs: number,
  lookup: Lookup,
): CopiedEntry | undefined {
  const { records } = entries;
  return arena.transact(() => {
    const record = rows.targetOf(row);
    if (record <= 0 || !entries.isLive(row, nowMs)) return undefined;
    const key = records.keyOf(record);
    records.read(record, key, MAX_ENTRY_BYTES, lookup);
    const writtenAtMs = records.writtenAtMs(record);
    return {
      key,
      value: lookup.value,
      tags: records.tagsOf(record),
      writtenAtMs,
      // With no note of its reads, an entry is taken to be in use.
      usedAtMs:
        entries.expireAfterAccessMs === Infinity
          ? nowMs
          : Math.max(writtenAtMs, rows.accessedAtMs(row)),
      deadlineMs: records.deadlineMs(record),
    };
  });
}

export type Restored = 'stored' | 'superseded' | 'no room';

/** Puts entries back, except where the cache has had newer news of them since this was made. */
export class Restorer {
  private readonly watcher: number;
  private readonly clearCount: number;
  /** The first entries that were stored. */
  private readonly hottest: [Segment, row: number][] = [];
  private storedCount = 0;

  constructor(private readonly store: Store) {
    this.clearCount = store.changes.clearCount();
    this.watcher = store.changes.watch();
  }

  /** It replaces nothing and evicts nothing. `draft.nowMs` is when the entry was first written. */
  restore(draft: Draft, usedAtMs: number): Restored {
    const { store } = this;
    const segment = store.segmentFor(draft.hash);
    const { arena, entries } = segment;
    const hashes = [wideHash(draft.key, store.memory.seeds), ...(draft.tags?.hashes ?? [])];
    const restored = store.withRoom(segment, () =>
      arena.transact((): Restored => {
        if (this.isSuperseded(segment, draft, hashes)) return 'superseded';
        if (!this.hasRoomFor(draft, entries.bytesFor(draft))) return 'no room';
        entries.prepare(0, draft);
        const row = entries.put(0, draft);
        if (row === 0) return 'no room';
        segment.noteAccess(row, usedAtMs);
        if (this.storedCount++ < MOST_WARMED) this.hottest.push([segment, row]);
        return 'stored';
      }),
    );
    // Another thread may have taken the same room.
    store.enforceLimits(draft.nowMs, segment);
    return restored;
  }

  /** The hottest came in first, and would be the first to leave, so the hotter half count as read. */
  close(): void {
    const warmed = this.hottest.slice(0, this.storedCount >> 1);
    for (const [segment, row] of warmed.reverse()) segment.touch(row);
    this.store.changes.unwatch(this.watcher);
  }

  /** Under the segment's lock, a change that is not yet noted has yet to come to the segment. */
  private isSuperseded({ entries, claims }: Segment, draft: Draft, hashes: number[]): boolean {
    const { changes } = this.store;
    return (
      entries.find(draft.key, draft.hash) !== 0 ||
      claims.seemsClaimed(draft.hash) ||
      changes.clearCount() !== this.clearCount ||
      hashes.some((hash) => changes.mayHave(hash))
    );
  }

  private hasRoomFor({ weight }: Draft, bytes: number): boolean {
    const { store } = this;
    const { maximumSize, maximumWeight, maximumBytes, softBytes } = store.config;
    const usedWeight = (): number =>
      store.segments.reduce((sum, { entries }) => sum + entries.totals.weight(), 0);
    return (
      store.count() < (maximumSize ?? Infinity) &&
      (maximumWeight === undefined || usedWeight() + weight <= maximumWeight) &&
      store.usedBytes() + bytes <= Math.min(maximumBytes ?? Infinity, softBytes ?? Infinity)
    );
  }
}
