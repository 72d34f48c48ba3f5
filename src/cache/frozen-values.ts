/**
 * A thread's decoded, frozen values. Each remembers the version of the entry that it came from, and
 * is used only while the entry's row still has that stamp, so it is never stale. When the store is
 * full, the value decoded longest ago makes room.
 */
import type { Sighting, Version } from '../store/reader.js';
import type { Segment } from '../store/segment.js';
import type { Packet } from '../support/packet.js';

const MOST_VALUES = 2 ** 17;
/** Counted as encoded. */
const MOST_BYTES = 32 * 2 ** 20;

/** The times that an entry was written with. They change only with its version. */
interface Times {
  writtenAtMs: number;
  writeDeadlineMs: number;
  refreshAtMs: number;
}

export class FrozenValue implements Version {
  readonly row: number;
  readonly stamp: number;
  readonly epoch: number;
  readonly times: Times | undefined;
  readonly sizeBytes: number;
  value: unknown = undefined;

  constructor(
    readonly segment: Segment,
    sighting: Sighting,
    keyBytes: number,
  ) {
    const { writtenAtMs, writeDeadlineMs, refreshAtMs } = sighting;
    this.row = sighting.row;
    this.stamp = sighting.stamp;
    this.epoch = sighting.epoch;
    this.times = sighting.isTimed ? { writtenAtMs, writeDeadlineMs, refreshAtMs } : undefined;
    this.sizeBytes = keyBytes + sighting.value.length;
  }

  isCurrent(): boolean {
    return this.segment.rows.isCurrent(this.row, this.stamp, this.epoch);
  }

  isVersion({ row, stamp, epoch }: Version): boolean {
    return this.row === row && this.stamp === stamp && this.epoch === epoch;
  }
}

/** A `Map` that forgets its oldest items when it is over a limit. */
class BoundedMap<K> {
  readonly items = new Map<K, FrozenValue>();
  private sizeBytes = 0;
  /** Kept between evictions, since a new iterator would skip all the deleted items again. */
  private oldest: Iterator<K> | undefined;

  set(key: K, item: FrozenValue): void {
    this.delete(key);
    if (item.sizeBytes > MOST_BYTES) return;
    this.items.set(key, item);
    this.sizeBytes += item.sizeBytes;
    if (!this.isOverLimit()) this.oldest = undefined;
    while (this.isOverLimit()) this.delete((this.oldest ??= this.items.keys()).next().value as K);
  }

  delete(key: K): void {
    this.sizeBytes -= this.items.get(key)?.sizeBytes ?? 0;
    this.items.delete(key);
  }

  private isOverLimit(): boolean {
    return this.items.size > MOST_VALUES || this.sizeBytes > MOST_BYTES;
  }
}

export class FrozenValues {
  private readonly primitives = new BoundedMap<unknown>();
  private readonly structures = new BoundedMap<string>();
  /** A `Map` compares primitives as the cache does, so their hits need not encode the key. */
  readonly byPrimitiveKey: ReadonlyMap<unknown, FrozenValue> = this.primitives.items;

  get(key: unknown, packet: Packet): FrozenValue | undefined {
    if (isPrimitive(key)) return this.primitives.items.get(key);
    return this.structures.items.get(packet.text());
  }

  /** `packet` is read only for an object key, whose packet is not scratch. */
  set(key: unknown, packet: Packet, item: FrozenValue): void {
    if (isPrimitive(key)) this.primitives.set(key, item);
    else this.structures.set(packet.text(), item);
  }
}

function isPrimitive(key: unknown): boolean {
  return typeof key !== 'object' && typeof key !== 'function';
}
