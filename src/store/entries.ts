/**
 * The entries of one segment, and all that must change together when one does: its record, its row,
 * its place in the policy and among the deadlines, and the totals. Every method needs the lock.
 */
import type { Packet } from '../support/packet.js';
import type { Arena } from '../memory/arena.js';
import { compactFor } from '../memory/compaction.js';
import type { StoreConfig } from './store-config.js';
import { Heap } from '../memory/heap.js';
import { AdaptivePolicy } from './policy/adaptive.js';
import { LruPolicy } from './policy/lru.js';
import type { Policy } from './policy/policy.js';
import { type Draft, Records } from './records.js';
import { Cause, type Removal, type RemovalSink } from './removal.js';
import { ListId, RowList } from './index/row-list.js';
import { QUEUE_SLOT_WORDS, RowQueue } from './index/row-queue.js';
import { Rows, WHOLE_WALK } from './index/rows.js';
import { Totals } from './totals.js';

const POLICIES = { adaptive: AdaptivePolicy, lru: LruPolicy };

export class Entries {
  readonly rows: Rows;
  readonly heap: Heap;
  readonly records: Records;
  readonly totals: Totals;
  readonly policy: Policy | undefined;
  /** Entries of weight 0, kept from the policy because only a limit on bytes may evict them. */
  readonly weightless: RowList;
  /** Entries by deadline. A read can only put a deadline off, so it is refiled when it comes up. */
  readonly deadlines: RowQueue;
  /** Entries by the time of their next reload, for eager refresh. */
  readonly reloads: RowQueue | undefined;
  readonly expireAfterAccessMs: number;
  /** Changes when this thread adds an entry, which a mere replacement does not. */
  insertCount = 0;
  private readonly isWeighed: boolean;
  private readonly fixedBytes: number;
  private readonly maximumWeight: number;
  private readonly maximumBytes: number;
  private readonly softBytes: number;
  private readonly moveRecord = (record: number): void => this.move(record);

  constructor(
    private readonly arena: Arena,
    config: StoreConfig,
    private readonly sink: RemovalSink,
  ) {
    this.expireAfterAccessMs = config.expireAfterAccessMs ?? Infinity;
    this.totals = new Totals(arena);
    this.rows = new Rows(arena, this.expireAfterAccessMs !== Infinity);
    this.policy = config.policy && new POLICIES[config.policy](arena, this.rows);
    this.weightless = new RowList(arena, this.rows, ListId.WEIGHTLESS);
    this.deadlines = new RowQueue(arena);
    this.reloads = config.eagerRefresh ? new RowQueue(arena) : undefined;
    this.heap = new Heap(arena);
    this.records = new Records(this.heap, config);
    this.isWeighed = config.maximumWeight !== undefined;
    // A limit of 0 stores nothing, not even entries of weight 0.
    const storesNothing = config.maximumSize === 0 || config.maximumWeight === 0;
    this.maximumWeight = storesNothing ? -1 : (config.maximumWeight ?? Infinity);
    this.maximumBytes = config.maximumBytes ?? Infinity;
    this.softBytes = config.softBytes ?? Infinity;
    const queueWords = this.reloads ? QUEUE_SLOT_WORDS : 0;
    this.fixedBytes = 4 * (this.rows.rowWords + queueWords) + (this.policy?.bytesPerEntry ?? 0);
  }

  /** The key's row, expired or not, or 0. */
  find(key: Packet, hash: number): number {
    const { rows } = this;
    for (let row = 0; (row = rows.nextWithHash(hash, row, WHOLE_WALK)) > 0;) {
      const record = rows.targetOf(row);
      if (record > 0 && this.records.hasKey(record, key)) return row;
    }
    return 0;
  }

  /** When the entry in `row` expires, unless it is read before. */
  deadlineMs(row: number): number {
    const record = this.rows.targetOf(row);
    return this.deadlineAfterReads(
      row,
      this.records.writtenAtMs(record),
      this.records.deadlineMs(record),
    );
  }

  /** The earlier of an entry's own deadline and the one set by its last use. Takes no lock. */
  deadlineAfterReads(row: number, writtenAtMs: number, deadlineMs: number): number {
    if (this.expireAfterAccessMs === Infinity) return deadlineMs;
    const usedAtMs = Math.max(writtenAtMs, this.rows.accessedAtMs(row));
    return Math.min(deadlineMs, usedAtMs + this.expireAfterAccessMs);
  }

  /** Whether `row` holds an entry that has not expired. */
  isLive(row: number, nowMs: number): boolean {
    return row !== 0 && nowMs < this.deadlineMs(row);
  }

  /** The shared memory that an entry takes, with its share of every structure. */
  bytesOf(record: number): number {
    return this.bytesFor(this.records.sizeOf(record), this.records.deadlineMs(record));
  }

  /** Whether `overwrite` can stand in for `prepare` and `put`. */
  canOverwrite(row: number, draft: Draft): boolean {
    const hasNoDeadline = row !== 0 && this.expireAfterAccessMs === Infinity;
    return hasNoDeadline && this.records.canOverwrite(this.rows.targetOf(row), draft);
  }

  /** Replaces a value where it lies, which changes no other structure. Commits. */
  overwrite(row: number, draft: Draft): void {
    const { rows } = this;
    const record = rows.targetOf(row);
    const removal = this.describe(record, Cause.REPLACED);
    this.policy?.touch(row);
    rows.beginChange(row);
    this.records.overwrite(record, draft);
    rows.commitChange();
    if (removal) this.sink.removed(Cause.REPLACED, removal);
  }

  /** Readies room for `put`. Call it first in a transaction, because it commits. */
  prepare(row: number, draft: Draft): void {
    if (row === 0) this.rows.reserve();
    compactFor(this.records.sizeFor(draft), this.heap, this.arena, this.moveRecord);
  }

  /** Stores `draft` over the entry in `row`, if any. Commits. Returns its row, or 0 if it left. */
  put(row: number, draft: Draft): number {
    const bytes = this.bytesFor(this.records.sizeFor(draft), draft.deadlineMs);
    const isTooLarge = draft.weight > this.maximumWeight || bytes > this.maximumBytes;
    if (isTooLarge || bytes > this.softBytes) {
      this.turnAway(row, draft, isTooLarge ? Cause.SIZE : Cause.COLLECTED);
      return 0;
    }
    return row === 0 ? this.insert(draft, bytes) : this.replace(row, draft, bytes);
  }

  /** Removes the entry in `row`, if any, and reports `draft` as having left at once. Commits. */
  turnAway(row: number, draft: Draft, cause: Cause): void {
    if (row !== 0) this.remove(row, this.causeFor(row, Cause.REPLACED, draft.nowMs));
    this.reportUnstored(draft, cause);
  }

  /** Reports a value that was never stored. Commits. */
  reportUnstored({ key, value }: Draft, cause: Cause): void {
    this.arena.commit();
    const isWanted = this.sink.wantsRemovals();
    this.sink.removed(
      cause,
      isWanted ? { key: key.copy(), value: value.copy(), cause } : undefined,
    );
  }

  /** Commits. */
  remove(row: number, cause: Cause): void {
    const { rows, records, totals } = this;
    const record = rows.targetOf(row);
    const weight = records.weightOf(record);
    const removal = this.describe(record, cause);
    rows.beginChange(row);
    this.delist(row, weight);
    this.deadlines.unfile(row);
    this.reloads?.unfile(row);
    totals.addCount(-1);
    totals.addBytes(-this.bytesOf(record));
    if (this.isWeighed) totals.replaceWeight(weight, 0);
    rows.unindex(row);
    rows.release(row);
    this.heap.free(record);
    rows.commitChange();
    this.sink.removed(cause, removal);
  }

  /** An entry that had expired unnoticed leaves as `EXPIRED`, whatever removes it. */
  causeFor(row: number, cause: Cause, nowMs: number): Cause {
    return this.isLive(row, nowMs) ? cause : Cause.EXPIRED;
  }

  private insert(draft: Draft, bytes: number): number {
    const { rows, totals } = this;
    const row = rows.reserve();
    const record = this.records.create(draft, row);
    rows.beginChange(row);
    rows.occupy(row, draft.hash, record);
    if (this.expireAfterAccessMs !== Infinity) rows.setAccessedAtMs(row, draft.nowMs);
    this.enlist(row, draft.weight);
    this.schedule(row, record);
    totals.addCount(1);
    this.insertCount = (this.insertCount + 1) & 0xffff;
    totals.addBytes(bytes);
    if (this.isWeighed) totals.replaceWeight(0, draft.weight);
    rows.commitChange();
    return row;
  }

  private replace(row: number, draft: Draft, bytes: number): number {
    const { rows, records, totals } = this;
    const old = rows.targetOf(row);
    const oldWeight = records.weightOf(old);
    const cause = this.causeFor(row, Cause.REPLACED, draft.nowMs);
    const removal = this.describe(old, cause);
    const record = records.create(draft, row);
    if ((oldWeight === 0) === (draft.weight === 0)) {
      this.policy?.touch(row);
    } else {
      this.delist(row, oldWeight);
      this.enlist(row, draft.weight);
    }
    totals.addBytes(bytes - this.bytesOf(old));
    if (this.isWeighed) totals.replaceWeight(oldWeight, draft.weight);
    rows.beginChange(row);
    rows.setTarget(row, record);
    this.schedule(row, record);
    this.heap.free(old);
    rows.commitChange();
    this.sink.removed(cause, removal);
    return row;
  }

  private move(record: number): void {
    const row = this.heap.ownerOf(record);
    const clone = this.records.clone(record, row);
    this.rows.beginChange(row);
    this.rows.setTarget(row, clone);
    this.heap.free(record);
    this.rows.commitChange();
  }

  private schedule(row: number, record: number): void {
    const deadlineMs = this.deadlineMs(row);
    if (deadlineMs === Infinity) this.deadlines.unfile(row);
    else this.deadlines.file(row, deadlineMs);
    this.reloads?.file(row, this.records.refreshAtMs(record));
  }

  private enlist(row: number, weight: number): void {
    if (weight === 0) this.weightless.append(row);
    else this.policy?.add(row);
  }

  private delist(row: number, weight: number): void {
    if (weight === 0) this.weightless.remove(row);
    else this.policy?.remove(row);
  }

  private bytesFor(recordWords: number, deadlineMs: number): number {
    const isTimed = deadlineMs !== Infinity || this.expireAfterAccessMs !== Infinity;
    return this.fixedBytes + 4 * (recordWords + (isTimed ? QUEUE_SLOT_WORDS : 0));
  }

  private describe(record: number, cause: Cause): Removal | undefined {
    if (!this.sink.wantsRemovals()) return undefined;
    return { key: this.records.keyOf(record), value: this.records.valueOf(record), cause };
  }
}
