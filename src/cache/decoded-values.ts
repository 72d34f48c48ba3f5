/**
 * The values that a thread keeps decoded, because nobody can change them: frozen values, and short
 * strings that it reads often. Each remembers the version of the entry that it came from, and is
 * used only while the entry's row still has that stamp, so it is never stale. When the store is
 * full, the key added longest ago makes room.
 */
import type { Sighting, Version } from '../store/reader.js';
import type { Segment } from '../store/segment.js';
import type { Packet } from '../support/packet.js';

interface Bounds {
  values: number;
  /** Counted as encoded. */
  bytes: number;
}

const FROZEN_BOUNDS: Bounds = { values: 2 ** 17, bytes: 32 * 2 ** 20 };
/** Small, since the user has not asked for a second copy of anything. */
const STRING_BOUNDS: Bounds = { values: 2 ** 15, bytes: 2.5 * 2 ** 20 };
const ADMISSION_WHEN_FULL = 1 / 16;
const LONGEST_KEPT_STRING_ENTRY_BYTES = 1024;

/** Part of the hash of each string read lately on this thread, in any cache. */
const lateReads = new Uint16Array(2 ** 15);

/** The times that an entry was written with. They change only with its version. */
interface Times {
  writtenAtMs: number;
  writeDeadlineMs: number;
  refreshAtMs: number;
}

export class DecodedValue implements Version {
  readonly row: number;
  readonly stamp: number;
  readonly epoch: number;
  readonly times: Times | undefined;
  value: unknown = undefined;
  readonly sizeBytes: number;

  constructor(
    readonly segment: Segment,
    sighting: Sighting,
    key: Packet,
  ) {
    const { writtenAtMs, writeDeadlineMs, refreshAtMs } = sighting;
    this.row = sighting.row;
    this.stamp = sighting.stamp;
    this.epoch = sighting.epoch;
    this.times = sighting.isTimed ? { writtenAtMs, writeDeadlineMs, refreshAtMs } : undefined;
    this.sizeBytes = key.length + sighting.value.length;
  }

  isVersion({ row, stamp, epoch }: Version): boolean {
    return this.row === row && this.stamp === stamp && this.epoch === epoch;
  }
}

/** A `Map` that forgets its oldest keys when it is over its bounds. */
class BoundedMap<K> {
  readonly items = new Map<K, DecodedValue>();
  /** Set once it has had to forget a key. */
  isFull = false;
  private sizeBytes = 0;
  /** Kept between evictions, since a new iterator would skip all the deleted items again. */
  private oldest: Iterator<K> | undefined;

  constructor(private readonly bounds: Bounds) {}

  set(key: K, item: DecodedValue): void {
    if (item.sizeBytes > this.bounds.bytes) return this.delete(key);
    this.sizeBytes += item.sizeBytes - (this.items.get(key)?.sizeBytes ?? 0);
    this.items.set(key, item);
    while (this.items.size > this.bounds.values || this.sizeBytes > this.bounds.bytes) {
      this.isFull = true;
      this.delete((this.oldest ??= this.items.keys()).next().value as K);
    }
  }

  delete(key: K): void {
    this.sizeBytes -= this.items.get(key)?.sizeBytes ?? 0;
    this.items.delete(key);
  }
}

export class DecodedValues {
  /**
   * A `Map` compares primitives as the cache does, so their hits need not encode the key. Absent
   * until it has a value, so that other caches pay for no look-up.
   */
  byPrimitiveKey: ReadonlyMap<unknown, DecodedValue> | undefined = undefined;
  private primitives: BoundedMap<unknown> | undefined;
  private structures: BoundedMap<string> | undefined;

  constructor(readonly isFrozen: boolean) {}

  /** Whether a string is worth keeping: it is short, and was read not long ago too. */
  admitsString(key: unknown, hash: number, sizeBytes: number): boolean {
    if (!isPrimitive(key) || sizeBytes > LONGEST_KEPT_STRING_ENTRY_BYTES) return false;
    if (this.byPrimitiveKey?.has(key)) return true;
    const place = hash & (lateReads.length - 1);
    const wasRead = lateReads[place] === hash >>> 16;
    lateReads[place] = wasRead ? 0 : hash >>> 16;
    // Replacing a kept string costs more than decoding one, so a full store changes slowly.
    return wasRead && (!this.primitives?.isFull || Math.random() < ADMISSION_WHEN_FULL);
  }

  get(key: unknown, packet: Packet): DecodedValue | undefined {
    if (isPrimitive(key)) return this.byPrimitiveKey?.get(key);
    return this.structures?.items.get(packet.text());
  }

  /** `packet` is read only for an object key, whose packet is not scratch. */
  set(key: unknown, packet: Packet, item: DecodedValue): void {
    const bounds = this.isFrozen ? FROZEN_BOUNDS : STRING_BOUNDS;
    if (!isPrimitive(key))
      return (this.structures ??= new BoundedMap(bounds)).set(packet.text(), item);
    (this.primitives ??= new BoundedMap(bounds)).set(key, item);
    this.byPrimitiveKey = this.primitives.items;
  }
}

function isPrimitive(key: unknown): boolean {
  return typeof key !== 'object' && typeof key !== 'function';
}
