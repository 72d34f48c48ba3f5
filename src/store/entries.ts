/**
 * The entries of one segment, and all that must change together when one does: its record, its row,
 * its tags, its place in the policy and among the deadlines, and the totals. Every method needs the lock.
 */
import type { Packet } from '../support/packet.js';
import type { Arena } from '../memory/arena.js';
import { compactFor } from '../memory/compaction.js';
import type { StoreConfig } from './store-config.js';
import { Heap } from '../memory/heap.js';
import { PageAccount } from '../memory/pages/page-account.js';
import { PagedHeap } from '../memory/pages/paged-heap.js';
import type { PagePool } from '../memory/pages/page-pool.js';
import { TableQuota } from '../memory/pages/table-quota.js';
import { AdaptivePolicy } from './policy/adaptive.js';
import type { PolicyContext } from './policy/context.js';
import { CostPolicy } from './policy/cost.js';
import { LruPolicy } from './policy/lru.js';
import type { Policy } from './policy/policy.js';
import { type Draft, Records } from './records.js';
import { Cause, type Removal, type RemovalSink } from './removal.js';
import { ListId, RowList } from './index/row-list.js';
import { QUEUE_SLOT_WORDS, RowQueue } from './index/row-queue.js';
import { Rows, WHOLE_WALK } from './index/rows.js';
import { MOST_ROWS_PER_TAG, TagIndex } from './tags/tag-index.js';
import { Totals } from './totals.js';

const POLICIES = { adaptive: AdaptivePolicy, lru: LruPolicy, cost: CostPolicy };

export class Entries {
  readonly rows: Rows;
  readonly heap: Heap;
  /** Where the heap gets its pages, in a cache with `maximumBytes`. */
  readonly account: PageAccount | undefined;
  /** The write that this thread last prepared, for `Room`. */
  readonly incoming = { addedBytes: 0, replacedBytes: 0, nowMs: -Infinity, isExpired: false };
  /** Set by `Room` for a write that has expired already, when only live entries could make way. */
  refusesExpired = false;
  readonly records: Records;
  readonly totals: Totals;
  readonly tags: TagIndex;
  readonly policy: Policy | undefined;
  /** Entries of weight 0, kept from the policy because only a limit on bytes may evict them. */
  readonly weightless: RowList;
  /** Entries by deadline. A read can only put a deadline off, so it is refiled when it comes up. */
  readonly deadlines: RowQueue;
  /** Entries by the time of their next reload, for eager refresh. */
  readonly reloads: RowQueue | undefined;
  readonly expireAfterAccessMs: number;
  /** How long an expired entry is kept, for `staleIfError`. */
  readonly staleMs: number;
  /** Changes when this thread adds an entry, which a mere replacement does not. */
  insertCount = 0;
  /** The row that this thread is writing or last wrote here, which its own evictions spare. */
  lastWrittenRow = 0;
  /** Evicts for a new entry of this many bytes. Set once, by eviction, in a cache with a limit. */
  makeRoom: ((draft: Draft, bytes: number) => void) | undefined = undefined;
  /** The entry that the prepared write is to displace, or 0. */
  victimRow = 0;
  private victimCause: Cause = Cause.SIZE;
  private reusesVictimRecord = false;
  private readonly isWeighed: boolean;
  private readonly needsLifetime: boolean;
  private readonly fixedBytes: number;
  private readonly maximumWeight: number;
  private readonly maximumBytes: number;
  private readonly softBytes: number;
  private readonly rowQuota: TableQuota | undefined;
  private readonly moveRecord = (record: number): void => this.move(this.heap.ownerOf(record));

  constructor(
    private readonly arena: Arena,
    config: StoreConfig,
    private readonly sink: RemovalSink,
    pool: PagePool | undefined,
    context: PolicyContext,
  ) {
    this.expireAfterAccessMs = config.expireAfterAccessMs ?? Infinity;
    this.totals = new Totals(arena);
    this.rows = new Rows(arena, this.expireAfterAccessMs !== Infinity);
    this.tags = new TagIndex(arena, this.rows);
    arena.afterRollBack = (): void => {
      this.rows.endChange();
      this.tags.freeLooseAndCommit();
    };
    this.policy = config.policy && new POLICIES[config.policy](arena, this.rows, context);
    this.weightless = new RowList(arena, this.rows, ListId.WEIGHTLESS);
    this.deadlines = new RowQueue(arena);
    this.reloads = config.eagerRefresh ? new RowQueue(arena) : undefined;
    this.account = pool && new PageAccount(arena, pool);
    this.heap = this.account ? new PagedHeap(this.account) : new Heap(arena);
    this.records = new Records(this.heap, config);
    this.isWeighed = config.maximumWeight !== undefined;
    this.needsLifetime = !!config.needsLifetime;
    this.staleMs = config.staleIfErrorMs ?? 0;
    // A limit of 0 stores nothing, not even entries of weight 0.
    const storesNothing = config.maximumSize === 0 || config.maximumWeight === 0;
    this.maximumWeight = storesNothing ? -1 : (config.maximumWeight ?? Infinity);
    this.maximumBytes = config.maximumBytes ?? Infinity;
    this.softBytes = config.softBytes ?? Infinity;
    const queueWords = this.reloads ? QUEUE_SLOT_WORDS : 0;
    this.fixedBytes = 4 * (this.rows.rowWords + queueWords) + (this.policy?.bytesPerEntry ?? 0);
    // Any row may come to need a place among the deadlines.
    const rowBytes = this.fixedBytes + 4 * QUEUE_SLOT_WORDS;
    this.rowQuota = this.account && new TableQuota(this.account, rowBytes);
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
    const { records } = this;
    return this.charge(
      records.sizeOf(record),
      records.deadlineMs(record),
      records.tagCount(record),
    );
  }

  /** The same for an entry that is to be stored. */
  bytesFor(draft: Draft): number {
    return this.charge(
      this.records.sizeFor(draft),
      draft.deadlineMs,
      draft.tags?.hashes.length ?? 0,
    );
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
    this.policy?.appraise?.(row, draft, this.bytesOf(record));
    rows.beginChange(row);
    this.records.overwrite(record, draft);
    rows.commitChange();
    if (removal) this.sink.removed(Cause.REPLACED, removal);
  }

  /** Readies room for `put`, which must follow. Call it first in a transaction, because it commits. */
  prepare(row: number, draft: Draft): void {
    this.victimRow = 0;
    if (row === 0) {
      const bytes = this.bytesFor(draft);
      const willStay = draft.nowMs < draft.deadlineMs && !this.refusalOf(draft, bytes);
      if (willStay) this.makeRoom?.(draft, bytes);
      if (this.victimRow !== 0) return;
    }
    if (this.account) this.announce(row, draft, this.account);
    if (draft.tags && !this.refusalOf(draft, this.bytesFor(draft))) {
      this.tags.loosenNewAndCommit(draft.tags.hashes);
    }
    if (row === 0) this.rows.reserve();
    if (!this.account)
      compactFor(this.records.sizeFor(draft), this.heap, this.arena, this.moveRecord);
  }

  /**
   * For `makeRoom`: leaves a victim's removal to `put`, if `draft` can take over its row. That must
   * change no total that has a limit, and need no more memory. Says whether it can.
   */
  offerVictim(row: number, cause: Cause, draft: Draft): boolean {
    const { records } = this;
    const record = this.rows.targetOf(row);
    if (draft.tags || records.hasTags(record)) return false;
    if (draft.weight === 0 || draft.weight !== records.weightOf(record)) return false;
    const limitsBytes = this.maximumBytes !== Infinity || this.softBytes !== Infinity;
    this.reusesVictimRecord = records.canReuse(record, draft);
    const fits = limitsBytes
      ? this.reusesVictimRecord && this.bytesFor(draft) === this.bytesOf(record)
      : this.reusesVictimRecord || this.heap.hasRoomFor(records.sizeFor(draft));
    if (!fits) return false;
    this.victimRow = row;
    this.victimCause = cause;
    return true;
  }

  /** Makes room in the row table for this many entries, unless the budget has none. */
  presize(count: number): void {
    const { rows } = this;
    if (this.rowQuota?.reserve(count) ?? true) rows.region.ensure((count + 1) * rows.rowWords);
  }

  /** Gives an entry's record a new place in the heap. Commits. */
  move(row: number): void {
    const record = this.rows.targetOf(row);
    const clone = this.records.clone(record, row);
    this.rows.beginChange(row);
    this.rows.setTarget(row, clone);
    this.records.free(record);
    this.rows.commitChange();
  }

  /** Stores `draft` over the entry in `row`, if any. Commits. Returns its row, or 0 if it left. */
  put(row: number, draft: Draft): number {
    const bytes = this.bytesFor(draft);
    if (this.victimRow !== 0) return (this.lastWrittenRow = this.displace(draft, bytes));
    const refusal = this.refusalOf(draft, bytes);
    if (refusal) {
      this.turnAway(row, draft, refusal);
      return 0;
    }
    this.lastWrittenRow = row === 0 ? this.insert(draft, bytes) : this.replace(row, draft, bytes);
    return this.lastWrittenRow;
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
    this.tags.exchangeLoose(0, records.firstLink(record));
    records.free(record);
    rows.commitChange();
    this.sink.removed(cause, removal);
    this.tags.freeLooseAndCommit();
  }

  /** An entry that had expired unnoticed leaves as `EXPIRED`, whatever removes it. */
  causeFor(row: number, cause: Cause, nowMs: number): Cause {
    return this.isLive(row, nowMs) ? cause : Cause.EXPIRED;
  }

  /** Removes the entry whose deadline is filed first, or refiles it if reads have put that off. */
  expireFirst(cutoffMs: number): boolean {
    const row = this.deadlines.firstRow();
    if (!this.isLive(row, cutoffMs)) {
      this.remove(row, Cause.EXPIRED);
      return true;
    }
    this.deadlines.file(row, this.deadlineMs(row));
    this.arena.commit();
    return false;
  }

  /** How much the cache wants an entry, from 0 to 255, on one scale for all segments. Takes no lock. */
  heat(row: number): number {
    return this.policy?.heat(row) ?? 0;
  }

  /** Why an entry leaves at once, if it does: it alone exceeds a limit, or no read could return it. */
  private refusalOf(draft: Draft, bytes: number): Cause | undefined {
    if (draft.weight > this.maximumWeight || bytes > this.maximumBytes) return Cause.SIZE;
    if (draft.deadlineMs <= draft.nowMs) {
      if (this.needsLifetime) return Cause.SIZE;
      if (this.refusesExpired || draft.deadlineMs + this.staleMs <= draft.nowMs)
        return Cause.EXPIRED;
    }
    return bytes > this.softBytes ? Cause.COLLECTED : undefined;
  }

  private insert(draft: Draft, bytes: number): number {
    const { rows, totals } = this;
    const row = rows.reserve();
    const record = this.records.create(draft, row, this.tags.exchangeLoose(row, 0));
    rows.beginChange(row);
    rows.occupy(row, draft.hash, record);
    if (this.expireAfterAccessMs !== Infinity) rows.setAccessedAtMs(row, draft.nowMs);
    this.policy?.start(row);
    this.enlist(row, draft.weight);
    this.policy?.appraise?.(row, draft, bytes);
    this.schedule(row, record, draft);
    totals.addCount(1);
    this.insertCount = (this.insertCount + 1) & 0xffff;
    totals.addBytes(bytes);
    if (this.isWeighed) totals.replaceWeight(0, draft.weight);
    rows.commitChange();
    return row;
  }

  private displace(draft: Draft, bytes: number): number {
    const { rows, records, victimRow: row, victimCause: cause } = this;
    this.victimRow = 0;
    const old = rows.targetOf(row);
    const removal = this.describe(old, cause);
    const record = this.reusesVictimRecord ? old : records.create(draft, row, 0);
    this.totals.addBytes(bytes - this.bytesOf(old));
    rows.beginChange(row);
    rows.rehash(row, draft.hash);
    if (record === old) {
      records.reuse(record, draft);
    } else {
      rows.setTarget(row, record);
      records.free(old);
    }
    if (this.expireAfterAccessMs !== Infinity) rows.setAccessedAtMs(row, draft.nowMs);
    this.policy?.restart(row);
    this.policy?.appraise?.(row, draft, bytes);
    this.schedule(row, record, draft);
    this.insertCount = (this.insertCount + 1) & 0xffff;
    rows.commitChange();
    this.sink.removed(cause, removal);
    return row;
  }

  private replace(row: number, draft: Draft, bytes: number): number {
    const { rows, records, totals } = this;
    const old = rows.targetOf(row);
    const oldWeight = records.weightOf(old);
    const cause = this.causeFor(row, Cause.REPLACED, draft.nowMs);
    const removal = this.describe(old, cause);
    const record = records.create(draft, row, this.tags.exchangeLoose(row, records.firstLink(old)));
    this.policy?.touch(row);
    if ((oldWeight === 0) !== (draft.weight === 0)) {
      this.delist(row, oldWeight);
      this.enlist(row, draft.weight);
    }
    this.policy?.appraise?.(row, draft, bytes);
    totals.addBytes(bytes - this.bytesOf(old));
    if (this.isWeighed) totals.replaceWeight(oldWeight, draft.weight);
    rows.beginChange(row);
    rows.setTarget(row, record);
    this.schedule(row, record, draft);
    records.free(old);
    rows.commitChange();
    this.sink.removed(cause, removal);
    this.tags.freeLooseAndCommit();
    return row;
  }

  /** Tells the budget of a write that is about to be made. */
  private announce(row: number, draft: Draft, { pool }: PageAccount): void {
    const bytes = this.bytesFor(draft);
    if (this.refusalOf(draft, bytes)) return;
    pool.expectEntry(bytes);
    const { incoming } = this;
    incoming.replacedBytes = row === 0 ? 0 : this.bytesOf(this.rows.targetOf(row));
    incoming.addedBytes = bytes - incoming.replacedBytes;
    incoming.nowMs = draft.nowMs;
    incoming.isExpired = draft.deadlineMs <= draft.nowMs;
    this.lastWrittenRow = row;
    const newRows = (row === 0 ? 1 : 0) + MOST_ROWS_PER_TAG * (draft.tags?.hashes.length ?? 0);
    if (newRows > 0) this.rowQuota?.admit(this.totals.count() + this.tags.rowCount() + newRows);
  }

  private schedule(row: number, record: number, draft: Draft): void {
    const deadlineMs = this.deadlineAfterReads(row, draft.nowMs, draft.deadlineMs);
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

  private charge(recordWords: number, deadlineMs: number, tagCount: number): number {
    const isTimed = deadlineMs !== Infinity || this.expireAfterAccessMs !== Infinity;
    const tagWords = tagCount * MOST_ROWS_PER_TAG * this.rows.rowWords;
    return this.fixedBytes + 4 * (recordWords + tagWords + (isTimed ? QUEUE_SLOT_WORDS : 0));
  }

  private describe(record: number, cause: Cause): Removal | undefined {
    if (!this.sink.wantsRemovals()) return undefined;
    return { key: this.records.keyOf(record), value: this.records.valueOf(record), cause };
  }
}
