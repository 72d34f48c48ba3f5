/**
 * One thread's view of a cache's shared memory: the segments, the limits over them, and the office,
 * an arena for what belongs to no key. It knows only bytes.
 *
 * Locks nest in this order: the eviction lock or the office, a segment, the wait graph.
 */
import type { Packet } from '../support/packet.js';
import type { ThreadTable } from '../threads/thread-table.js';
import { Arena, ARENA_BYTES } from '../memory/arena.js';
import { OutOfMemory } from '../memory/backing.js';
import type { StoreConfig } from './store-config.js';
import { Eviction } from './eviction.js';
import { hashKey } from './index/hash.js';
import { Heap } from '../memory/heap.js';
import { LoadBoard } from './load-board.js';
import { Mailbox } from './mailbox.js';
import { Counter, Members } from '../memory/roster.js';
import { LINE_BYTES, Memory, type MemoryHandle } from '../memory/memory.js';
import type { Version } from './reader.js';
import type { Draft } from './records.js';
import { Cause, type Removal, type RemovalSink } from './removal.js';
import { Seats, seatsBytes } from './seats.js';
import { CONFLICT, Segment } from './segment.js';

const SPARE_WORDS = LINE_BYTES / 4;
const MOST_PRESIZED_ROWS = 2 ** 22;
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
  readonly boards: readonly LoadBoard[];
  readonly office: Arena;
  readonly officeHeap: Heap;
  readonly members: Members;
  /** Loads for the pool or the creator to run, and those to be run again one at a time. */
  readonly jobs: Mailbox;
  readonly suspectJobs: Mailbox;
  /** Removals for another thread's listener. */
  readonly notices: Mailbox;
  /** The object shapes that the value codec has named. */
  readonly shapes: Mailbox;
  readonly seats: Seats | undefined;
  /** Zeroed words that belong to the layers built on the cache. */
  readonly spareWords: Int32Array;
  /** Removals caused on this thread and not yet delivered. */
  removals: Removal[] = [];
  /** Set when removals are needed even without a listener. */
  keepsRemovals = false;
  /** Changes with each of this thread's writes. */
  ownWrites = 0;
  private readonly eviction: Eviction;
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
    this.segments = Array.from(
      { length: config.segmentCount },
      (_, index) => new Segment(index, memory, config, this),
    );
    this.eviction = new Eviction(memory, config, this.segments);
    this.office = new Arena(memory);
    this.members = new Members(this.office, this.threads, memory.creator, !!config.recordStats);
    this.boards = this.segments.map(
      (segment) => new LoadBoard(segment, this.threads, this.members),
    );
    this.officeHeap = new Heap(this.office);
    this.jobs = new Mailbox(this.office, this.officeHeap);
    this.suspectJobs = new Mailbox(this.office, this.officeHeap);
    this.notices = new Mailbox(this.office, this.officeHeap);
    this.shapes = new Mailbox(this.office, this.officeHeap);
    this.seats = config.poolThreads ? new Seats(memory, config.poolThreads) : undefined;
    this.spareWords = memory.carveWords(SPARE_WORDS);
    this.members.join();
  }

  /** A new, empty cache. */
  static create(settings: Settings): Store {
    const { segmentCount, poolThreads } = settings.store;
    const poolBytes = poolThreads ? seatsBytes(poolThreads) : 0;
    const partsBytes = (segmentCount + 1) * ARENA_BYTES + 2 * LINE_BYTES + poolBytes;
    return new Store(Memory.create(JSON.stringify(settings), partsBytes));
  }

  /** Readies the memory for other threads, and returns what they need to reach it. */
  share(): MemoryHandle {
    try {
      return this.memory.share();
    } finally {
      for (const { arena } of this.segments) arena.refreshViews();
      this.office.refreshViews();
    }
  }

  /** Makes room in the row tables for this many entries. */
  presize(entryCount: number): void {
    const rowCount = Math.min(Math.ceil(entryCount / this.segments.length), MOST_PRESIZED_ROWS);
    for (const { arena, rows } of this.segments) {
      arena.transact(() => rows.region.ensure((rowCount + 1) * rows.rowWords));
    }
  }

  hash(key: Packet): number {
    return hashKey(key, this.seeds);
  }

  /** Chosen by the top bits of the hash, since buckets are chosen by the bottom ones. */
  segmentFor(hash: number): Segment {
    return this.segments[(hash >>> 26) & this.segmentMask];
  }

  boardFor(hash: number): LoadBoard {
    return this.boards[this.segmentFor(hash).index];
  }

  /** Stores an entry, and evicts for it. Returns false only if `expected` does not hold. */
  write(draft: Draft, expected?: Version): boolean {
    const segment = this.segmentFor(draft.hash);
    this.ownWrites = (this.ownWrites + 1) & 0xfffffff;
    const countBefore = this.limitsMoreThanCount ? -1 : segment.entries.insertCount;
    const row =
      this.config.softBytes === undefined
        ? segment.write(draft, expected)
        : this.writeSoftly(segment, draft, expected);
    if (row > 0 && segment.entries.insertCount !== countBefore) {
      this.enforceLimits(draft.nowMs, segment);
    }
    return row !== CONFLICT;
  }

  /** Runs a transaction of `segment`. With soft values, makes room and retries if memory is refused. */
  withRoom<T>(segment: Segment, transaction: () => T): T {
    for (;;) {
      try {
        return transaction();
      } catch (error) {
        if (!this.isSoftRefusal(error) || !this.collect(segment)) throw error;
      }
    }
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
    return this.keepsRemovals || this.members.hasHadListener();
  }

  removed(cause: Cause, removal: Removal | undefined): void {
    if (cause >= Cause.EXPIRED) this.members.count(Counter.EVICTIONS, 1);
    if (removal) this.removals.push(removal);
  }

  private writeSoftly(segment: Segment, draft: Draft, expected: Version | undefined): number {
    try {
      return this.withRoom(segment, () => segment.write(draft, expected));
    } catch (error) {
      if (!this.isSoftRefusal(error)) throw error;
      segment.dropWrite(draft);
      return 0;
    }
  }

  private collect(segment: Segment): boolean {
    const wanted = Math.max(1, segment.evictableCount(true) * COLLECTED_SHARE);
    let collected = 0;
    while (collected < wanted && segment.evict(Cause.COLLECTED, true)) collected++;
    return collected > 0;
  }
}
