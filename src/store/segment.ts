/** A segment: the share of a cache's keys that one lock guards. Its methods take that lock. */
import type { Packet } from '../support/packet.js';
import { Arena } from '../memory/arena.js';
import { type ClaimsInFlight, NO_CLAIMS } from './claims-in-flight.js';
import type { StoreConfig } from './store-config.js';
import { Entries } from './entries.js';
import type { Memory } from '../memory/memory.js';
import type { PagePool } from '../memory/pages/page-pool.js';
import type { PolicyContext } from './policy/context.js';
import type { Policy } from './policy/policy.js';
import { Reader, type Version } from './reader.js';
import type { Draft } from './records.js';
import { Cause, type RemovalSink } from './removal.js';
import type { Rows } from './index/rows.js';

/** How many deadlines a write looks at, so that a cache in use clears itself without a pause. */
const EXPIRY_STEPS_PER_WRITE = 4;

/** For a conditional write: the key has no live entry. */
export const ABSENT: Version = { row: 0, stamp: 0, epoch: 0 };
/** What `write` returns when its condition does not hold. */
export const CONFLICT = -1;

/** An entry's bookkeeping. */
export interface EntryFacts {
  writtenAtMs: number;
  deadlineMs: number;
  weight: number;
  bytes: number;
}

export class Segment {
  readonly arena: Arena;
  readonly entries: Entries;
  readonly rows: Rows;
  /** Set once, by loading, as the cache is opened. */
  claims: ClaimsInFlight = NO_CLAIMS;
  readonly reader: Reader;
  private readonly policy: Policy | undefined;
  /** Counts writes and invalidations, for results that have no claim for a write to cancel. */
  private readonly writesFloat: number;

  constructor(
    readonly index: number,
    memory: Memory,
    config: StoreConfig,
    sink: RemovalSink,
    pool: PagePool | undefined,
    context: PolicyContext,
  ) {
    this.arena = new Arena(memory, !!pool);
    this.entries = new Entries(this.arena, config, sink, pool, context);
    this.rows = this.entries.rows;
    this.policy = this.entries.policy;
    const isAlwaysTimed = (config.expireAfterAccessMs ?? config.refreshAfterWriteMs) !== undefined;
    this.reader = new Reader(this.arena, this.entries, isAlwaysTimed);
    this.writesFloat = this.arena.fields(2) >> 1;
  }

  /** Records a hit on an entry with no time to check. Takes no lock. */
  touch(row: number): void {
    this.policy?.touch(row);
  }

  /** Records a hit. Takes no lock. */
  touchAt(row: number, nowMs: number): void {
    this.touch(row);
    this.noteAccess(row, nowMs);
  }

  /** Stores an entry. Returns its row, 0 if it left at once, or `CONFLICT`. */
  write(draft: Draft, expected?: Version): number {
    const { entries } = this;
    return this.arena.transact(() => {
      const row = entries.find(draft.key, draft.hash);
      if (expected && !this.holds(row, expected, draft.nowMs)) return CONFLICT;
      if (entries.canOverwrite(row, draft)) {
        this.beatLoad(draft.key, draft.hash, Cause.REPLACED);
        entries.overwrite(row, draft);
        return row;
      }
      entries.prepare(row, draft);
      this.beatLoad(draft.key, draft.hash, Cause.REPLACED);
      const written = this.putAndTidy(row, draft);
      if (entries.reloads && written !== 0) this.noteAccess(written, draft.nowMs);
      return written;
    });
  }

  /** Removes the key's entry. Returns false only if `expected` does not hold. */
  remove(key: Packet, hash: number, cause: Cause, nowMs: number, expected?: Version): boolean {
    const { entries } = this;
    return this.arena.transact(() => {
      const row = entries.find(key, hash);
      if (expected && !this.holds(row, expected, nowMs)) return false;
      if (cause === Cause.EXPLICIT) this.beatLoad(key, hash, cause);
      if (row !== 0) entries.remove(row, entries.causeFor(row, cause, nowMs));
      return true;
    });
  }

  /** Reports `draft` as collected, for want of memory to store it. */
  dropWrite(draft: Draft): void {
    this.arena.transact(() => {
      this.beatLoad(draft.key, draft.hash, Cause.REPLACED);
      this.entries.turnAway(this.entries.find(draft.key, draft.hash), draft, Cause.COLLECTED);
    });
  }

  /** Removes the key's entry if its time is up. Returns true if it is live after all. */
  reap(key: Packet, hash: number, nowMs: number): boolean {
    const { entries } = this;
    return this.arena.transact(() => {
      const row = entries.find(key, hash);
      if (row === 0 || entries.isLive(row, nowMs)) return row !== 0;
      if (!entries.isLive(row, nowMs - entries.staleMs)) entries.remove(row, Cause.EXPIRED);
      return false;
    });
  }

  /** Invalidates the entries and loads in `count` rows from `firstRow`. */
  clearRows(firstRow: number, count: number, nowMs: number): void {
    const { entries, rows, claims } = this;
    this.arena.transact(() => {
      this.arena.header.floats[this.writesFloat]++;
      const lastRow = Math.min(firstRow + count - 1, rows.lastRow());
      for (let row = firstRow; row <= lastRow; row++) {
        const record = rows.targetOf(row);
        if (record <= 0) continue;
        // A reload may have started from this entry since `cancelLoads`.
        if (!claims.isEmpty()) {
          this.beatLoad(entries.records.keyOf(record), rows.hashOf(row), Cause.EXPLICIT);
        }
        entries.remove(row, entries.causeFor(row, Cause.EXPLICIT, nowMs));
      }
    });
  }

  /** The tags of the key's entry, expired or not. */
  tagsOf(key: Packet, hash: number): Packet | undefined {
    const { entries } = this;
    if (entries.tags.rowCount() === 0) return undefined;
    return this.arena.transact(() => {
      const row = entries.find(key, hash);
      return row === 0 ? undefined : entries.records.tagsOf(this.rows.targetOf(row));
    });
  }

  /** Keeps the results of all loads in flight from being stored. */
  cancelLoads(): void {
    this.arena.transact(() => {
      this.arena.header.floats[this.writesFloat]++;
      this.claims.cancelAllAndCommit(Cause.EXPLICIT);
    });
  }

  /** Copies the keys in up to `count` rows from `firstRow`, and says where to go on from. */
  copyKeys(firstRow: number, count: number, maxBytes: number): [Packet[], number] {
    const { entries, rows } = this;
    return this.arena.transact(() => {
      const keys: Packet[] = [];
      const lastRow = Math.min(firstRow + count - 1, rows.lastRow());
      let row = firstRow;
      for (let bytes = 0; row <= lastRow && bytes < maxBytes; row++) {
        if (rows.targetOf(row) <= 0) continue;
        const key = entries.records.keyOf(rows.targetOf(row));
        keys.push(key);
        bytes += key.length;
      }
      return [keys, row];
    });
  }

  factsOf(key: Packet, hash: number): EntryFacts | undefined {
    const { entries } = this;
    return this.arena.transact(() => {
      const row = entries.find(key, hash);
      if (row === 0) return undefined;
      const record = this.rows.targetOf(row);
      return {
        writtenAtMs: entries.records.writtenAtMs(record),
        deadlineMs: entries.deadlineMs(row),
        weight: entries.records.weightOf(record),
        bytes: entries.bytesOf(record),
      };
    });
  }

  /** Takes up to `steps` steps of clearing expired entries, and says whether more are due. */
  expire(nowMs: number, steps: number): boolean {
    return this.arena.transact(() => this.expireSome(nowMs, steps));
  }

  /** The keys of up to `count` entries that are due a reload. Each comes up again at `againAtMs`. */
  takeDueReloads(nowMs: number, againAtMs: number, count: number): Packet[] {
    const { reloads, records } = this.entries;
    if (!reloads || reloads.firstPriority() >= nowMs) return [];
    return this.arena.transact(() => {
      const keys: Packet[] = [];
      for (let steps = 0; steps < count && reloads.firstPriority() < nowMs; steps++) {
        const row = reloads.firstRow();
        if (this.isWanted(row, nowMs)) keys.push(records.keyOf(this.rows.targetOf(row)));
        reloads.file(row, againAtMs);
        this.arena.commit();
      }
      return keys;
    });
  }

  /** Changes with every write and invalidation. Takes no lock. */
  writeCount(): number {
    return this.arena.header.floats[this.writesFloat];
  }

  /** `Entries.put`, then a little expiry. Needs the lock. */
  putAndTidy(row: number, draft: Draft): number {
    const written = this.entries.put(row, draft);
    this.expireSome(draft.nowMs, EXPIRY_STEPS_PER_WRITE);
    return written;
  }

  /** Puts off an expiry by `expireAfterAccess`. Takes no lock. */
  noteAccess(row: number, nowMs: number): void {
    if (this.entries.expireAfterAccessMs !== Infinity && nowMs > this.rows.accessedAtMs(row)) {
      this.rows.setAccessedAtMs(row, nowMs);
    }
  }

  /** A reload renews an entry, so eager ones must stop if an unused entry is ever to expire. */
  private isWanted(row: number, nowMs: number): boolean {
    const { expireAfterAccessMs } = this.entries;
    if (!this.entries.isLive(row, nowMs)) return false;
    return (
      expireAfterAccessMs === Infinity || nowMs < this.rows.accessedAtMs(row) + expireAfterAccessMs
    );
  }

  private holds(row: number, expected: Version, nowMs: number): boolean {
    if (!this.entries.isLive(row, nowMs)) return expected === ABSENT;
    return row === expected.row && this.rows.isCurrent(row, expected.stamp, expected.epoch);
  }

  /** A write beats a load: the load's result will not be stored. */
  private beatLoad(key: Packet, hash: number, cause: Cause): void {
    this.arena.header.floats[this.writesFloat]++;
    this.claims.cancelKey(key, hash, cause);
  }

  private expireSome(nowMs: number, steps: number): boolean {
    const cutoffMs = nowMs - this.entries.staleMs;
    for (let left = steps; this.entries.deadlines.firstPriority() <= cutoffMs; left--) {
      if (left === 0) return true;
      this.entries.expireFirst(cutoffMs);
    }
    return false;
  }
}
