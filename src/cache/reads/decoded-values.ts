/**
 * The values that a thread keeps decoded, because nobody can change them: frozen values, and the
 * short strings and memoized primitives that it reads often. Each has a slot, which remembers the
 * version of the entry that it came from. It is used only while the entry's row still has that
 * stamp, so it is never stale. When there is no room, slots are taken back in turn.
 *
 * Versions are packed in one array, since an object for each would cost a hit a cache miss more.
 *
 *   word 0              1    2      3
 *   SEGMENT + IS_TIMED  ROW  STAMP  EPOCH
 */
import { HeapBytes, primitiveBytes } from '../../codec/values/freeze.js';
import type { Lookup, Version } from '../../store/reader.js';
import type { Segment } from '../../store/segment.js';
import type { Store } from '../../store/store.js';
import { backgroundTimeout, withoutContext } from '../../support/no-context.js';
import { MAX_SEGMENTS } from '../../support/limits.js';
import { LONGEST_HASHED_STRING } from '../../support/map-key.js';
import {
  type CallName,
  hashCall,
  hashCallKey,
  hashText,
  isKeyOfCall,
  NO_HASH,
} from './call-keys.js';
import { MOST_SLOTS, NO_SLOT, SlotHints } from './slot-hints.js';

const SLOT_WORDS = 4;
const SEGMENT = 0;
const ROW = 1;
const STAMP = 2;
const EPOCH = 3;
const IS_TIMED = MAX_SEGMENTS;

/** Bytes are those of keys and values on the heap. A slot itself takes up to 320 more. */
const FROZEN_BOUNDS = { values: MOST_SLOTS, bytes: 64 * 2 ** 20 };
/** Small, since the user has not asked for a second copy of anything. */
const UNFROZEN_BOUNDS = { values: 2 ** 15, bytes: 8 * 2 ** 20 };
const ADMISSION_WHEN_FULL = 1 / 16;
const LONGEST_UNFROZEN_ENTRY_BYTES = 1024;

/** Copies of entries that have gone are looked for as large values are kept, and on a timer. */
const BYTES_KEPT_PER_SWEPT_SLOT = 1024;
const SLOTS_SWEPT_PER_TICK = 2 ** 14;
const SWEEP_TICK_MS = 1000;

/** V8 keeps a shorter string in one piece. A longer one may hold all of a string that it was cut from. */
const SHORTEST_SLICE = 13;
/** V8 hashes a bigint by its lowest 64 bits. */
const LARGEST_HASHED_BIGINT = 2n ** 64n;

/** Part of the hash of each key read recently on this thread, in any cache. */
const recentReads = new Uint16Array(2 ** 15);

interface Clock {
  now(): number;
}

/** Where a value was decoded from. */
export interface Source extends Version {
  segment: number;
  isTimed: boolean;
  /** When the entry expires or is due a reload, reads aside. */
  dueAtMs: number;
}

/** Copies what is needed of a lookup, which the next read overwrites. */
export function sourceOf(segment: Segment, lookup: Lookup): Source {
  const { row, stamp, epoch, isTimed } = lookup;
  const dueAtMs = Math.min(lookup.writeDeadlineMs, lookup.refreshAtMs);
  return { segment: segment.index, row, stamp, epoch, isTimed, dueAtMs };
}

type Index = Map<unknown, number>;

/** What a slot needs in order to be taken back. */
interface SlotInfo {
  index: Index;
  name: unknown;
  heapBytes: number;
}

const byStore = new WeakMap<Store, DecodedValues>();

export class DecodedValues {
  /** Set once a function is memoized on the cache. */
  keepsCalls = false;
  /** A `Map` compares primitives as the cache does, so their hits need not encode the key. */
  private readonly byPrimitive: Index = new Map();
  private readonly byCallHash: Index = new Map();
  /** For any other key, whose entry is looked up first. So none of the key is kept. */
  private readonly byRow: Index = new Map();
  private readonly values: unknown[] = [];
  private readonly promises: (Promise<unknown> | undefined)[] = [];
  private readonly keys: unknown[] = [];
  private readonly infos: (SlotInfo | undefined)[] = [];
  private readonly vacancies: number[] = [];
  private readonly bounds: { values: number; bytes: number };
  private versions = new Int32Array(0);
  private dueTimesMs = new Float64Array(0);
  /** Only beside lifetimes: they cost a reused key a few ns, which would show in an untimed hit. */
  private hints: SlotHints | undefined;
  private heapBytes = 0;
  private nextToVacate = 0;
  private nextToSweep = 0;
  private isEmpty = true;
  private isFull = false;
  private sweeper: Sweeper | undefined;

  private constructor(
    private readonly segments: readonly Segment[],
    private readonly expiresAfterAccess: boolean,
    readonly isFrozen: boolean,
  ) {
    this.bounds = isFrozen ? FROZEN_BOUNDS : UNFROZEN_BOUNDS;
  }

  /** The one for all of this thread's objects on a cache. */
  static of(store: Store, isFrozen: boolean): DecodedValues {
    let decoded = byStore.get(store);
    const expiresAfterAccess = store.config.expireAfterAccessMs !== undefined;
    decoded ??= new DecodedValues(store.segments, expiresAfterAccess, isFrozen);
    byStore.set(store, decoded);
    return decoded;
  }

  /** The value of a primitive key, if it is kept, current and not due. Counts as access. */
  hit(key: unknown, clock: Clock): unknown {
    const slot = this.slotOf(key);
    if (slot === undefined) return undefined;
    const value = this.values[slot];
    return this.touch(slot, clock) ? value : undefined;
  }

  /** The same, in a promise that is kept too, since making one takes as long as the hit. */
  promisedHit(key: unknown, clock: Clock): Promise<unknown> | undefined {
    const slot = this.slotOf(key);
    if (slot === undefined || !this.touch(slot, clock)) return undefined;
    return (this.promises[slot] ??= resolvedInNoContext(this.values[slot]));
  }

  /** The same for the key `[name, ...args]`. */
  callHit(name: CallName, args: readonly unknown[], clock: Clock): unknown {
    const slot = this.isEmpty ? undefined : this.byCallHash.get(hashCall(name.hash, args, 0));
    if (slot === undefined || !isKeyOfCall(this.keys[slot] as unknown[], name, args))
      return undefined;
    const value = this.values[slot];
    return this.touch(slot, clock) ? value : undefined;
  }

  /** The kept value of any key, if it came from this very version. */
  valueAt(key: unknown, segment: number, { row, stamp, epoch }: Version): unknown {
    if (this.isEmpty) return undefined;
    const index = this.indexFor(key);
    const slot = index.get(this.nameIn(index, key, segment, row));
    if (slot === undefined) return undefined;
    const { versions } = this;
    const at = slot * SLOT_WORDS;
    const isSame =
      versions[at + SEGMENT] % IS_TIMED === segment &&
      versions[at + ROW] === row &&
      versions[at + STAMP] === stamp &&
      versions[at + EPOCH] === epoch;
    return isSame ? this.values[slot] : undefined;
  }

  /** Whether a primitive is worth keeping unasked: it is short, and was read not long ago too. */
  admits(key: unknown, hash: number, entryBytes: number): boolean {
    if (entryBytes > LONGEST_UNFROZEN_ENTRY_BYTES) return false;
    const index = this.indexFor(key);
    if (index === this.byRow) return false;
    if (index === this.byPrimitive && index.has(key)) return true;
    const place = hash & (recentReads.length - 1);
    const wasRead = recentReads[place] === hash >>> 16;
    recentReads[place] = wasRead ? 0 : hash >>> 16;
    // Replacing a kept value costs more than decoding one, so a full store changes slowly.
    return wasRead && (!this.isFull || Math.random() < ADMISSION_WHEN_FULL);
  }

  /** Whether `keep` would hold on to this key, and so must be given a copy. */
  isCallKey(key: unknown): boolean {
    return this.keepsCalls && hashCallKey(key) !== NO_HASH;
  }

  keep(key: unknown, source: Source, value: unknown, valueBytes: number): void {
    this.sweep(Math.floor(valueBytes / BYTES_KEPT_PER_SWEPT_SLOT));
    const index = this.indexFor(key);
    const callKey = index === this.byCallHash ? (key as unknown[]) : undefined;
    const name = this.nameIn(index, key, source.segment, source.row);
    const heapBytes = valueBytes + (callKey ? callKeyBytes(callKey) : primitiveBytes(name));
    if (heapBytes > this.bounds.bytes) return;
    const slot = index.get(name) ?? this.occupy(index, detached(name));
    const info = this.infos[slot]!;
    this.heapBytes += heapBytes - info.heapBytes;
    info.heapBytes = heapBytes;
    this.values[slot] = value;
    this.promises[slot] = undefined;
    this.keys[slot] = callKey ?? info.name;
    if (source.isTimed) this.hints ??= new SlotHints(this.dueTimesMs.length);
    this.dueTimesMs[slot] = source.dueAtMs;
    const at = slot * SLOT_WORDS;
    this.versions[at + SEGMENT] = source.segment + (source.isTimed ? IS_TIMED : 0);
    this.versions[at + ROW] = source.row;
    this.versions[at + STAMP] = source.stamp;
    this.versions[at + EPOCH] = source.epoch;
    while (this.heapBytes > this.bounds.bytes) this.vacateNext(slot);
  }

  /** Looks at the next `count` slots, and drops the copies of entries that have changed or gone. */
  sweep(count = Infinity): void {
    const { versions, infos } = this;
    for (let left = Math.min(count, infos.length); left > 0; left--) {
      const slot = (this.nextToSweep = (this.nextToSweep + 1) % infos.length);
      if (!infos[slot]) continue;
      const at = slot * SLOT_WORDS;
      const { rows } = this.segments[versions[at + SEGMENT] % IS_TIMED];
      if (!rows.isCurrent(versions[at + ROW], versions[at + STAMP], versions[at + EPOCH])) {
        this.vacate(slot);
      }
    }
  }

  /** Drops every copy, and gives back the room for them. */
  clear(): void {
    for (const index of [this.byPrimitive, this.byCallHash, this.byRow]) index.clear();
    for (const list of [this.values, this.promises, this.keys, this.infos, this.vacancies]) {
      list.length = 0;
    }
    this.versions = new Int32Array(0);
    this.dueTimesMs = new Float64Array(0);
    this.hints = undefined;
    this.heapBytes = this.nextToVacate = this.nextToSweep = 0;
    this.isEmpty = true;
    this.isFull = false;
    if (this.sweeper) this.sweeper.tick = undefined;
    this.sweeper = undefined;
  }

  private slotOf(key: unknown): number | undefined {
    if (this.hints !== undefined) return this.hintedSlotOf(key, this.hints);
    return this.isEmpty ? undefined : this.byPrimitive.get(key);
  }

  private hintedSlotOf(key: unknown, hints: SlotHints): number | undefined {
    if (typeof key !== 'string' || key.length >= SHORTEST_SLICE) return this.byPrimitive.get(key);
    const hash = hashText(key);
    const hinted = hints.get(hash);
    if (hinted !== NO_SLOT && this.keys[hinted] === key) return hinted;
    const slot = this.byPrimitive.get(key);
    if (slot !== undefined) hints.set(hash, slot);
    return slot;
  }

  /** Counts an access, unless the slot's entry has changed, gone or fallen due. Says which. */
  private touch(slot: number, clock: Clock): boolean {
    const { versions } = this;
    const at = slot * SLOT_WORDS;
    const place = versions[at + SEGMENT];
    const segment = this.segments[place & (IS_TIMED - 1)];
    const row = versions[at + ROW];
    if (!segment.rows.isCurrent(row, versions[at + STAMP], versions[at + EPOCH])) return false;
    if (place >= IS_TIMED) {
      // Reading the clock waits for the loads before it, so it comes last, and they overlap.
      const dueAtMs = this.dueTimesMs[slot];
      const nowMs = clock.now();
      if (nowMs >= dueAtMs) return false;
      if (this.expiresAfterAccess) return this.touchAt(segment, at, nowMs);
    }
    segment.touch(row);
    return true;
  }

  /** Goes by the last access alone. If a later write keeps the entry alive, the full read finds that. */
  private touchAt(segment: Segment, at: number, nowMs: number): boolean {
    const { versions } = this;
    const row = versions[at + ROW];
    if (nowMs >= segment.entries.deadlineAfterReads(row, -Infinity, Infinity)) return false;
    if (!segment.rows.validate(row, versions[at + STAMP], versions[at + EPOCH])) return false;
    segment.touchAt(row, nowMs);
    return true;
  }

  private indexFor(key: unknown): Index {
    if (isHashedWhole(key)) return this.byPrimitive;
    return this.isCallKey(key) ? this.byCallHash : this.byRow;
  }

  private nameIn(index: Index, key: unknown, segment: number, row: number): unknown {
    if (index === this.byPrimitive) return key;
    return index === this.byRow ? row * MAX_SEGMENTS + segment : hashCallKey(key);
  }

  private occupy(index: Index, name: unknown): number {
    const hasRoom = this.vacancies.length > 0 || this.infos.length < this.bounds.values;
    if (!hasRoom) this.vacateNext(NO_SLOT);
    const slot = this.vacancies.pop() ?? this.infos.length;
    if (slot === this.dueTimesMs.length) this.grow(Math.max(2 * slot, 16));
    this.infos[slot] = { index, name, heapBytes: 0 };
    index.set(name, slot);
    this.isEmpty = false;
    this.sweeper ??= startSweeper(() => this.tick());
    return slot;
  }

  private grow(slotCount: number): void {
    const { versions, dueTimesMs } = this;
    (this.versions = new Int32Array(SLOT_WORDS * slotCount)).set(versions);
    (this.dueTimesMs = new Float64Array(slotCount)).set(dueTimesMs);
    this.hints &&= new SlotHints(slotCount);
  }

  private tick(): void {
    this.sweep(SLOTS_SWEPT_PER_TICK);
    if (this.vacancies.length === this.infos.length) this.clear();
    else if (this.vacancies.length > this.infos.length / 2) {
      this.isFull = false;
    }
  }

  private vacateNext(spared: number): void {
    const slot = this.nextToVacate;
    this.nextToVacate = (slot + 1) % this.infos.length;
    this.isFull = true;
    if (slot !== spared) this.vacate(slot);
  }

  private vacate(slot: number): void {
    const info = this.infos[slot];
    if (!info) return;
    info.index.delete(info.name);
    this.heapBytes -= info.heapBytes;
    this.infos[slot] = this.values[slot] = this.promises[slot] = this.keys[slot] = undefined;
    this.vacancies.push(slot);
  }
}

/** Its timer holds it weakly, so that a dropped cache is freed. Clearing `tick` stops it. */
interface Sweeper {
  tick: (() => void) | undefined;
}

function startSweeper(tick: () => void): Sweeper {
  const sweeper = { tick };
  scheduleSweep(new WeakRef(sweeper));
  return sweeper;
}

function scheduleSweep(sweeper: WeakRef<Sweeper>): void {
  backgroundTimeout(() => {
    sweeper.deref()?.tick?.();
    if (sweeper.deref()?.tick) scheduleSweep(sweeper);
  }, SWEEP_TICK_MS);
}

/** A promise holds on to the `AsyncLocalStorage` stores of its maker, which a kept one must not. */
function resolvedInNoContext(value: unknown): Promise<unknown> {
  return withoutContext(() => Promise.resolve(value));
}

/** Whether this is a primitive that a `Map` finds in constant time, whatever others it holds. */
function isHashedWhole(key: unknown): boolean {
  if (typeof key === 'string') return key.length <= LONGEST_HASHED_STRING;
  if (typeof key === 'bigint') return -LARGEST_HASHED_BIGINT < key && key < LARGEST_HASHED_BIGINT;
  return typeof key === 'number' || typeof key === 'boolean';
}

/** An equal primitive that keeps nothing else alive. */
function detached(part: unknown): unknown {
  if (typeof part !== 'string' || part.length < SHORTEST_SLICE) return part;
  return [part[0], part.slice(1)].join('');
}

function callKeyBytes(key: unknown[]): number {
  const arrayBytes = HeapBytes.OBJECT + HeapBytes.SLOT * key.length;
  return key.reduce<number>((sum, part) => sum + primitiveBytes(part), arrayBytes);
}
