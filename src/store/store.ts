/**
 * One thread's view of a cache's shared memory: the segments, the limits over them, and the control arena,
 * an arena for what belongs to no key. It knows only bytes.
 *
 * Locks nest in this order: the eviction lock or the control arena, a segment, then
 * the wait graph or a page pool.
 */
import type { Packet } from '../support/packet.js';
import type { ThreadTable } from '../threads/thread-table.js';
import { Arena, arenaBytes } from '../memory/arena.js';
import { OutOfMemory } from '../memory/backing.js';
import type { StoreConfig } from './store-config.js';
import { Eviction } from './eviction.js';
import { hashKey, wideHash } from './index/hash.js';
import { Heap } from '../memory/heap.js';
import { Mailbox } from '../memory/mailbox.js';
import { Counter, Role, Roster } from '../memory/roster.js';
import { LINE_BYTES, Memory, type MemoryHandle } from '../memory/memory.js';
import { Budget } from '../memory/pages/budget.js';
import { PageAccount } from '../memory/pages/page-account.js';
import { PagedHeap } from '../memory/pages/paged-heap.js';
import { PagePool } from '../memory/pages/page-pool.js';
import { POLICY_CONTEXT_BYTES, PolicyContext } from './policy/context.js';
import type { Version } from './reader.js';
import { RecentChanges } from './recent-changes.js';
import type { Draft } from './records.js';
import { Cause, type Removal, type RemovalSink } from './removal.js';
import { type Means, Room } from './room.js';
import { CONFLICT, Segment } from './segment.js';
import { TagLog } from './tags/tag-log.js';

const SPARE_WORDS = LINE_BYTES / 4;
const MOST_PRESIZED_ROWS = 2 ** 22;
/** Rows that are never used would take the room of large entries for good. */
const LIMIT_BYTES_PER_PRESIZED_ROW = 512;
/** The share of a segment that is collected each time memory is refused. */
const COLLECTED_SHARE = 1 / 64;

/** What a cache was created with. The layers above add their own fields. */
export interface Settings {
  store: StoreConfig;
}

export class Store implements RemovalSink {
  readonly threads: ThreadTable;
  readonly config: StoreConfig;
  readonly segments: readonly Segment[];
  readonly controlArena: Arena;
  readonly controlHeap: Heap;
  readonly roster: Roster;
  /** Removals for another thread's listener. */
  readonly notices: Mailbox;
  /** The object shapes that the value codec has named. */
  readonly shapes: Mailbox;
  readonly tagLog: TagLog;
  readonly changes: RecentChanges;
  /** Zeroed words that belong to the layers built on the cache. */
  readonly spareWords: Int32Array;
  /** Removals caused on this thread and not yet delivered. */
  removals: Removal[] = [];
  /** Set when removals are needed even without a listener. */
  keepsRemovals = false;
  /** Changes with each of this thread's writes. */
  ownWrites = 0;
  private readonly eviction: Eviction;
  /** These three are only for a cache with `maximumBytes`. */
  private readonly pools: readonly PagePool[];
  private readonly controlAccount: PageAccount | undefined;
  private readonly room: Room | undefined;
  private readonly seeds: Int32Array;
  private readonly segmentMask: number;
  private readonly limitsMoreThanCount: boolean;

  constructor(readonly memory: Memory) {
    const config = (JSON.parse(memory.settings) as Settings).store;
    this.config = config;
    this.threads = memory.threads;
    this.seeds = memory.seeds;
    this.segmentMask = config.segmentCount - 1;
    this.limitsMoreThanCount =
      (config.maximumWeight ?? config.maximumBytes ?? config.softBytes) !== undefined;
    const pools = (this.pools = poolsFor(memory, config));
    const policyContext = new PolicyContext(memory, config);
    this.segments = Array.from(
      { length: config.segmentCount },
      (_, index) =>
        new Segment(index, memory, config, this, pools.at(index % pools.length), policyContext),
    );
    this.eviction = new Eviction(memory, policyContext, this.segments);
    this.room = memory.budget && new Room(this.segments, this.eviction, () => this.urgeListener());
    this.controlArena = new Arena(memory, !!memory.budget);
    this.roster = new Roster(this.controlArena, this.threads, memory.creator, !!config.recordStats);
    this.controlAccount = memory.budget && new PageAccount(this.controlArena, pools[0]);
    this.controlHeap = this.controlAccount
      ? new PagedHeap(this.controlAccount)
      : new Heap(this.controlArena);
    this.notices = new Mailbox(this.controlArena, this.controlHeap);
    const { controlAccount, notices } = this;
    if (controlAccount)
      pools[0].controlBytes = (): number => controlAccount.heldBytes() - notices.bytes();
    this.shapes = new Mailbox(this.controlArena, this.controlHeap);
    this.tagLog = new TagLog(this.controlArena, this.controlHeap);
    this.changes = new RecentChanges(this.controlArena, this.controlHeap, this.threads);
    this.spareWords = memory.carveWords(SPARE_WORDS);
    this.roster.join();
  }

  /** A new, empty cache, with `extraBytes` of control memory for the layers above to carve. */
  static create(settings: Settings, extraBytes: number): Store {
    const { segmentCount, maximumBytes } = settings.store;
    const poolCount = maximumBytes === undefined ? 0 : Budget.poolCount(maximumBytes, segmentCount);
    const arenasBytes =
      (segmentCount + 1) * arenaBytes(poolCount > 0) + poolCount * arenaBytes(false);
    const partsBytes = arenasBytes + POLICY_CONTEXT_BYTES + 2 * LINE_BYTES + extraBytes;
    return new Store(Memory.create(JSON.stringify(settings), partsBytes));
  }

  /** Readies the memory for other threads, and returns what they need to reach it. */
  share(): MemoryHandle {
    try {
      return this.memory.share();
    } finally {
      for (const { arena } of [...this.segments, ...this.pools]) arena.refreshViews();
      this.controlArena.refreshViews();
    }
  }

  /** Makes room in the row tables for this many entries. */
  presize(entryCount: number): void {
    const mostEntries = (this.config.maximumBytes ?? Infinity) / LIMIT_BYTES_PER_PRESIZED_ROW;
    const share = Math.ceil(Math.min(entryCount, mostEntries) / this.segments.length);
    const rowCount = Math.min(share, MOST_PRESIZED_ROWS);
    for (const { arena, entries } of this.segments) arena.transact(() => entries.presize(rowCount));
  }

  hash(key: Packet): number {
    return hashKey(key, this.seeds);
  }

  /** Chosen by the top bits of the hash, since buckets are chosen by the bottom ones. */
  segmentFor(hash: number): Segment {
    return this.segments[(hash >>> 26) & this.segmentMask];
  }

  /** Call before a key is written or invalidated, so that no snapshot brings back its old entry. */
  noteChange(key: Packet): void {
    if (this.changes.isWatched()) this.changes.add(wideHash(key, this.seeds));
  }

  /** Stores an entry, and evicts for it. Returns false only if `expected` does not hold. */
  write(draft: Draft, expected?: Version): boolean {
    const segment = this.segmentFor(draft.hash);
    this.noteChange(draft.key);
    this.ownWrites = (this.ownWrites + 1) & 0xfffffff;
    const countBefore = this.limitsMoreThanCount ? -1 : segment.entries.insertCount;
    const row =
      this.config.softBytes === undefined && !this.room
        ? segment.write(draft, expected)
        : this.writeWithRoom(segment, draft, expected);
    if (row > 0 && segment.entries.insertCount !== countBefore) {
      this.enforceLimits(draft.nowMs, segment);
    }
    return row !== CONFLICT;
  }

  /** Runs a transaction of `segment`. If a budget or soft values allow, makes room and retries when memory is refused. */
  withRoom<T>(segment: Segment, transaction: () => T): T {
    const { account } = segment.entries;
    for (;;) {
      try {
        return this.room && account ? this.room.run(account, segment, transaction) : transaction();
      } catch (error) {
        if (!this.isSoftRefusal(error) || !this.collect(segment)) throw error;
      }
    }
  }

  /** The same for a transaction of the control arena. */
  withControlRoom<T>(transaction: () => T, means: Means): T {
    const { room, controlAccount } = this;
    return room && controlAccount
      ? room.run(controlAccount, undefined, transaction, means)
      : transaction();
  }

  /** Wakes the listener, since a notice's sender may have died first. Says how many notices wait. */
  urgeListener(): number {
    const count = this.notices.size();
    const listener = count && this.roster.elect(Role.LISTENER);
    if (listener !== 0) this.roster.wakeupOf(listener).signal();
    return count;
  }

  /** Whether `error` is a refusal of memory that soft values should absorb. */
  isSoftRefusal(error: unknown): boolean {
    return error instanceof OutOfMemory && this.config.softBytes !== undefined;
  }

  enforceLimits(nowMs: number, written?: Segment): void {
    if (this.eviction.isOverLimit()) this.eviction.enforce(nowMs, written);
  }

  /** Makes the totals exact, whatever a thread was doing when it died. */
  settle(now: () => number): void {
    for (const { arena } of this.segments) arena.settle();
    if (this.eviction.isOverLimit()) this.eviction.enforce(now());
  }

  count(): number {
    return this.segments.reduce((sum, { entries }) => sum + entries.totals.count(), 0);
  }

  usedBytes(): number {
    return this.segments.reduce((sum, { entries }) => sum + entries.totals.bytes(), 0);
  }

  wantsRemovals(): boolean {
    return this.keepsRemovals || this.roster.hasHadListener();
  }

  removed(cause: Cause, removal: Removal | undefined): void {
    if (cause >= Cause.EXPIRED) this.roster.count(Counter.EVICTIONS, 1);
    if (removal) this.removals.push(removal);
  }

  private writeWithRoom(segment: Segment, draft: Draft, expected: Version | undefined): number {
    try {
      return this.withRoom(segment, () => segment.write(draft, expected));
    } catch (error) {
      if (!this.isSoftRefusal(error)) throw error;
      segment.dropWrite(draft);
      return 0;
    }
  }

  private collect(segment: Segment): boolean {
    const wanted = Math.max(1, segment.entries.totals.count() * COLLECTED_SHARE);
    return this.eviction.evictWhile((evicted) => evicted < wanted, [segment], Cause.COLLECTED);
  }
}

/** Gives the memory its budget, if the cache has `maximumBytes`. */
function poolsFor(memory: Memory, { maximumBytes, segmentCount }: StoreConfig): PagePool[] {
  if (maximumBytes === undefined) return [];
  const budget = (memory.budget = new Budget(
    maximumBytes,
    segmentCount,
    memory.control.byteLength,
  ));
  return Array.from({ length: budget.poolCount }, () => new PagePool(memory, budget));
}
