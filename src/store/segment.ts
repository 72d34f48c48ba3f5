/** A segment: the share of a cache's keys that one lock guards. Its methods take that lock. */
import type { Packet } from '../support/packet.js';
import { Arena } from '../memory/arena.js';
import { Claims } from './claims.js';
import type { StoreConfig } from './store-config.js';
import { Entries } from './entries.js';
import type { Memory } from '../memory/memory.js';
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
  readonly claims: Claims;
  readonly reader: Reader;
  private readonly policy: Policy | undefined;
  private readonly staleMs: number;
  /** Counts writes and invalidations, for results that have no claim for a write to cancel. */
  private readonly writesFloat: number;

  constructor(
    readonly index: number,
    memory: Memory,
    config: StoreConfig,
    sink: RemovalSink,
  ) {
    this.arena = new Arena(memory);
    this.entries = new Entries(this.arena, config, sink);
    this.rows = this.entries.rows;
    this.policy = this.entries.policy;
    this.claims = new Claims(this.arena, this.rows, this.entries.heap, memory.threads);
    const isAlwaysTimed = (config.expireAfterAccessMs ?? config.refreshAfterWriteMs) !== undefined;
    this.reader = new Reader(this.arena, this.entries, isAlwaysTimed);
    this.staleMs = config.staleIfErrorMs ?? 0;
    this.writesFloat = this.arena.fields(2) >> 1;
  }

  /** Records a hit on an entry with no time to check. Takes no lock. */
  touch(row: number): void {
    this.policy?.touch(row);
  }

  /** The same, if the row still holds the entry that an earlier read found. Says whether it does. */
  touchIfCurrent(row: number, stamp: number, epoch: number): boolean {
    if (!this.rows.isCurrent(row, stamp, epoch)) return false;
    this.policy?.touch(row);
    return true;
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
      if (!entries.isLive(row, nowMs - this.staleMs)) entries.remove(row, Cause.EXPIRED);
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
        if (claims.list.size() > 0) {
          this.beatLoad(entries.records.keyOf(record), rows.hashOf(row), Cause.EXPLICIT);
        }
        entries.remove(row, entries.causeFor(row, Cause.EXPLICIT, nowMs));
      }
    });
  }

  /** Keeps the results of all loads in flight from being stored. */
  cancelLoads(): void {
    this.arena.transact(() => {
      this.arena.header.floats[this.writesFloat]++;
      for (const row of this.claims.list.toArray()) {
        this.claims.cancel(row, Cause.EXPLICIT);
        this.arena.commit();
      }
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
    return this.arena.transact(() => this.expireBefore(nowMs - this.staleMs, steps));
  }

  /** Removes one expired entry, stale or not, and says whether there was one. */
  evictExpired(nowMs: number): boolean {
    if (this.entries.deadlines.firstPriority() > nowMs) return false;
    return this.arena.transact(() => {
      while (this.entries.deadlines.firstPriority() <= nowMs) {
        if (this.expireFirst(nowMs)) return true;
      }
      return false;
    });
  }

  /** How many entries `evict` could choose from. A hint that takes no lock. */
  evictableCount(includesWeightless: boolean): number {
    const { totals, weightless } = this.entries;
    return totals.count() - (includesWeightless ? 0 : weightless.size());
  }

  /** Evicts the coldest entry, and says whether there was one. */
  evict(cause: Cause, includesWeightless: boolean): boolean {
    const { entries } = this;
    const { policy, weightless } = entries;
    return this.arena.transact(() => {
      const weighed = policy?.size() ?? 0;
      if (includesWeightless && weightless.size() > 0 && weightless.size() >= weighed) {
        entries.remove(weightless.head(), cause);
      } else if (policy && weighed > 0) {
        entries.remove(policy.chooseVictim(), cause);
      } else {
        return false;
      }
      return true;
    });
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
    this.expireBefore(draft.nowMs - this.staleMs, EXPIRY_STEPS_PER_WRITE);
    return written;
  }

  private noteAccess(row: number, nowMs: number): void {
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
    const row = this.claims.find(key, hash);
    if (row !== 0) this.claims.cancel(row, cause);
  }

  private expireBefore(cutoffMs: number, steps: number): boolean {
    for (let left = steps; this.entries.deadlines.firstPriority() <= cutoffMs; left--) {
      if (left === 0) return true;
      this.expireFirst(cutoffMs);
    }
    return false;
  }

  /** Removes the entry that is filed first, or refiles it if reads have put off its deadline. */
  private expireFirst(cutoffMs: number): boolean {
    const { entries } = this;
    const row = entries.deadlines.firstRow();
    if (!entries.isLive(row, cutoffMs)) {
      entries.remove(row, Cause.EXPIRED);
      return true;
    }
    entries.deadlines.file(row, entries.deadlineMs(row));
    this.arena.commit();
    return false;
  }
}
