/**
 * The values that a thread keeps decoded, because nobody can change them: frozen values, and short
 * strings that it reads often. Each remembers the version of the entry that it came from, and is
 * used only while the entry's row still has that stamp, so it is never stale. When the store is
 * full, its slots are taken back in turn.
 *
 * Versions are packed in one array, since an object for each would cost a hit a cache miss more.
 *
 *   word 0              1    2      3
 *   SEGMENT + IS_TIMED  ROW  STAMP  EPOCH
 */
import { AsyncResource } from 'node:async_hooks';
import type { Sighting, Version } from '../../store/reader.js';
import type { Segment } from '../../store/segment.js';
import { MAX_SEGMENTS } from '../../support/limits.js';
import type { Packet } from '../../support/packet.js';

const SLOT_WORDS = 4;
const SEGMENT = 0;
const ROW = 1;
const STAMP = 2;
const EPOCH = 3;
const IS_TIMED = MAX_SEGMENTS;

/** Bytes are counted as encoded. */
const FROZEN_BOUNDS = { values: 2 ** 17, bytes: 32 * 2 ** 20 };
/** Small, since the user has not asked for a second copy of anything. */
const STRING_BOUNDS = { values: 2 ** 15, bytes: 2.5 * 2 ** 20 };
const ADMISSION_WHEN_FULL = 1 / 16;
const LONGEST_KEPT_STRING_ENTRY_BYTES = 1024;
const NO_SLOT = -1;
const NO_VERSIONS = new Int32Array(0);

/** Part of the hash of each string read lately on this thread, in any cache. */
const lateReads = new Uint16Array(2 ** 15);

/** The times that an entry was written with. They change only with its version. */
/** A promise holds on to the `AsyncLocalStorage` stores of its maker, which a kept one must not. */
const noCaller = new AsyncResource('threadcache');

interface Clock {
  now(): number;
}

interface Times {
  writtenAtMs: number;
  writeDeadlineMs: number;
  refreshAtMs: number;
}

/** Where a value was decoded from. */
export interface Source extends Version {
  segment: number;
  times: Times | undefined;
  sizeBytes: number;
}

/** Copies what is needed of a sighting, which the next read overwrites. */
export function sourceOf(segment: Segment, sighting: Sighting, key: Packet): Source {
  const { row, stamp, epoch, writtenAtMs, writeDeadlineMs, refreshAtMs } = sighting;
  const times = sighting.isTimed ? { writtenAtMs, writeDeadlineMs, refreshAtMs } : undefined;
  const sizeBytes = key.length + sighting.value.length;
  return { segment: segment.index, row, stamp, epoch, times, sizeBytes };
}

/** What a slot needs in order to be taken back. */
interface Tenant {
  slots: Map<unknown, number>;
  name: unknown;
  sizeBytes: number;
  times: Times | undefined;
}

export class DecodedValues {
  /** A `Map` compares primitives as the cache does, so their hits need not encode the key. */
  private readonly byPrimitive = new Map<unknown, number>();
  private readonly byEncoding = new Map<unknown, number>();
  private readonly values: unknown[] = [];
  private readonly promises: (Promise<unknown> | undefined)[] = [];
  private readonly tenants: (Tenant | undefined)[] = [];
  private readonly vacancies: number[] = [];
  private versions = NO_VERSIONS;
  private sizeBytes = 0;
  private hand = 0;
  private isEmpty = true;
  private isFull = false;

  constructor(
    private readonly segments: readonly Segment[],
    readonly isFrozen: boolean,
  ) {}

  /** The value of a primitive key, if it is kept, current and not due. Counts as access. */
  hit(key: unknown, clock: Clock): unknown {
    const slot = this.slotHit(key, clock);
    return slot === NO_SLOT ? undefined : this.values[slot];
  }

  /** The same, in a promise that is kept too, since making one takes as long as the hit. */
  promisedHit(key: unknown, clock: Clock): Promise<unknown> | undefined {
    const slot = this.slotHit(key, clock);
    if (slot === NO_SLOT) return undefined;
    return (this.promises[slot] ??= noCaller.runInAsyncScope(resolved, null, this.values[slot]));
  }

  /** The kept value of any key, if it came from this very version. */
  valueAt(key: unknown, packet: Packet, { row, stamp, epoch }: Version): unknown {
    const slot = isPrimitive(key) ? this.byPrimitive.get(key) : this.byEncoding.get(packet.text());
    if (slot === undefined) return undefined;
    const { versions } = this;
    const at = slot * SLOT_WORDS;
    const isSame =
      versions[at + ROW] === row &&
      versions[at + STAMP] === stamp &&
      versions[at + EPOCH] === epoch;
    return isSame ? this.values[slot] : undefined;
  }

  /** Whether a string is worth keeping: it is short, and was read not long ago too. */
  admitsString(key: unknown, hash: number, sizeBytes: number): boolean {
    if (!isPrimitive(key) || sizeBytes > LONGEST_KEPT_STRING_ENTRY_BYTES) return false;
    if (this.byPrimitive.has(key)) return true;
    const place = hash & (lateReads.length - 1);
    const wasRead = lateReads[place] === hash >>> 16;
    lateReads[place] = wasRead ? 0 : hash >>> 16;
    // Replacing a kept string costs more than decoding one, so a full store changes slowly.
    return wasRead && (!this.isFull || Math.random() < ADMISSION_WHEN_FULL);
  }

  /** `packet` is read only for an object key, whose packet is not scratch. */
  keep(key: unknown, packet: Packet, source: Source, value: unknown): void {
    const bounds = this.isFrozen ? FROZEN_BOUNDS : STRING_BOUNDS;
    if (source.sizeBytes > bounds.bytes) return;
    const slots = isPrimitive(key) ? this.byPrimitive : this.byEncoding;
    const name = isPrimitive(key) ? key : packet.text();
    const slot = slots.get(name) ?? this.admit(slots, name, bounds.values);
    const tenant = this.tenants[slot] as Tenant;
    this.sizeBytes += source.sizeBytes - tenant.sizeBytes;
    tenant.sizeBytes = source.sizeBytes;
    tenant.times = source.times;
    this.values[slot] = value;
    this.promises[slot] = undefined;
    const at = slot * SLOT_WORDS;
    this.versions[at + SEGMENT] = source.segment + (source.times ? IS_TIMED : 0);
    this.versions[at + ROW] = source.row;
    this.versions[at + STAMP] = source.stamp;
    this.versions[at + EPOCH] = source.epoch;
    while (this.sizeBytes > bounds.bytes) this.vacateNext(slot);
  }

  private slotHit(key: unknown, clock: Clock): number {
    const slot = this.isEmpty ? undefined : this.byPrimitive.get(key);
    if (slot === undefined) return NO_SLOT;
    const { versions } = this;
    const at = slot * SLOT_WORDS;
    const segment = versions[at + SEGMENT];
    if (segment >= IS_TIMED) return this.touchIfFresh(slot, clock) ? slot : NO_SLOT;
    const row = versions[at + ROW];
    return this.segments[segment].touchIfCurrent(row, versions[at + STAMP], versions[at + EPOCH])
      ? slot
      : NO_SLOT;
  }

  private touchIfFresh(slot: number, clock: Clock): boolean {
    const { versions } = this;
    const at = slot * SLOT_WORDS;
    const segment = this.segments[versions[at + SEGMENT] - IS_TIMED];
    const row = versions[at + ROW];
    const { writtenAtMs, writeDeadlineMs, refreshAtMs } = this.tenants[slot]?.times as Times;
    const deadlineMs = segment.entries.deadlineAfterReads(row, writtenAtMs, writeDeadlineMs);
    if (!segment.rows.validate(row, versions[at + STAMP], versions[at + EPOCH])) return false;
    const nowMs = clock.now();
    if (nowMs >= deadlineMs || nowMs > refreshAtMs) return false;
    segment.touchAt(row, nowMs);
    return true;
  }

  private admit(slots: Map<unknown, number>, name: unknown, mostValues: number): number {
    if (this.vacancies.length === 0 && this.tenants.length === mostValues) this.vacateNext(NO_SLOT);
    const slot = this.vacancies.pop() ?? this.tenants.length;
    if (slot * SLOT_WORDS === this.versions.length) {
      const versions = new Int32Array(SLOT_WORDS * Math.max(2 * slot, 16));
      versions.set(this.versions);
      this.versions = versions;
    }
    this.tenants[slot] = { slots, name, sizeBytes: 0, times: undefined };
    slots.set(name, slot);
    this.isEmpty = false;
    return slot;
  }

  /** Moves the hand on by one slot, and empties that slot unless it is `spared`. */
  private vacateNext(spared: number): void {
    const slot = this.hand;
    const tenant = this.tenants[slot];
    this.hand = (slot + 1) % this.tenants.length;
    this.isFull = true;
    if (!tenant || slot === spared) return;
    tenant.slots.delete(tenant.name);
    this.sizeBytes -= tenant.sizeBytes;
    this.tenants[slot] = this.values[slot] = this.promises[slot] = undefined;
    this.vacancies.push(slot);
  }
}

function resolved(value: unknown): Promise<unknown> {
  return Promise.resolve(value);
}

function isPrimitive(key: unknown): boolean {
  return typeof key !== 'object' && typeof key !== 'function';
}
