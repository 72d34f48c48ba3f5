/** The read path: encode the key, find it in a segment, check its times, decode the value. */
import { tryDeepFreeze } from '../../codec/values/freeze.js';
import type { KeyCodec, ValueCodec } from '../../codec/types.js';
import { isStringTag } from '../../codec/values/values.js';
import type { Loaded, LocatedKey, Plan } from '../../loading/host.js';
import { Sighting, type Version } from '../../store/reader.js';
import type { Segment } from '../../store/segment.js';
import type { Store } from '../../store/store.js';
import type { Packet } from '../../support/packet.js';
import { type DecodedValues, sourceOf } from './decoded-values.js';

/** What a read needs done when it finds more than a plain hit or miss. */
export interface ReadHost<K, V> {
  readonly store: Store;
  readonly keys: KeyCodec<K>;
  readonly values: ValueCodec<V>;
  now(): number;
  deliverRemovals(): void;
  /** Starts a reload, and returns its value if it has already finished. */
  reload(key: LocatedKey<K>, plan: Plan<K, V> | undefined): V | undefined;
  /** Removes the entry of a weak value that has been collected. */
  removeCollected(key: Packet): void;
}

/** A live entry. */
export interface Found<V> {
  value: V;
  version: Version;
}

const sighting = new Sighting();

export class Reads<K, V> {
  private readonly store: Store;
  private readonly keys: KeyCodec<K>;
  private readonly values: ValueCodec<V>;

  constructor(
    private readonly host: ReadHost<K, V>,
    private readonly decoded: DecodedValues,
  ) {
    this.store = host.store;
    this.keys = host.keys;
    this.values = host.values;
  }

  /**
   * A read that counts as access. An entry that is due a reload starts one, by `plan`, unless there
   * is a list of `dueKeys` to add it to.
   */
  read(key: K, plan?: Plan<K, V>, dueKeys?: LocatedKey<K>[]): V | undefined {
    const kept = this.decoded.hit(key, this.host) as V | undefined;
    return kept === undefined ? this.readShared(key, plan, dueKeys) : kept;
  }

  /** Like `read`, with a hit in a resolved promise. */
  readPromised(key: K, plan: Plan<K, V>): Promise<V> | undefined {
    const kept = this.decoded.promisedHit(key, this.host) as Promise<V> | undefined;
    if (kept !== undefined) return kept;
    const value = this.readShared(key, plan);
    return value === undefined ? undefined : Promise.resolve(value);
  }

  /** A read that starts no reload. It counts as access only if the caller then calls `touch`. */
  find({ key, packet, hash }: LocatedKey<K>, graceMs = 0): Found<V> | undefined {
    const segment = this.store.segmentFor(hash);
    while (segment.reader.read(packet, hash, sighting)) {
      if (sighting.isTimed) {
        const nowMs = this.host.now() - graceMs;
        if (nowMs >= sighting.deadlineMs) {
          if (graceMs === 0 && this.reap(segment, packet, hash, nowMs)) continue;
          return undefined;
        }
      }
      const version = { row: sighting.row, stamp: sighting.stamp, epoch: sighting.epoch };
      const value = this.sightedValue(key, packet, hash);
      return value === undefined ? undefined : { value, version };
    }
    return undefined;
  }

  /** Counts a `find` as access. */
  touch({ hash }: LocatedKey<K>, { version }: Found<V>): void {
    const segment = this.store.segmentFor(hash);
    if (this.store.config.expireAfterAccessMs === undefined) segment.touch(version.row);
    else segment.touchAt(version.row, this.host.now());
  }

  /** Whether the key has a live entry. It decodes nothing. */
  has({ packet, hash }: LocatedKey<K>): boolean {
    const { reader, rows } = this.store.segmentFor(hash);
    while (reader.read(packet, hash, sighting)) {
      if (!sighting.isTimed || this.host.now() < sighting.deadlineMs) return true;
      // Unless it was renewed before the clock was read.
      if (rows.isCurrent(sighting.row, sighting.stamp, sighting.epoch)) break;
    }
    return false;
  }

  /** Whether the key's entry, live or not, holds just these bytes. */
  holds(key: Packet, hash: number, value: Packet): boolean {
    if (!this.store.segmentFor(hash).reader.read(key, hash, sighting)) return false;
    return sighting.value.tag === value.tag && sighting.value.view().equals(value.view());
  }

  /** A caller's value from a load. If it is frozen and was stored, later reads share it. */
  loadedValue({ key, packet, hash }: LocatedKey<K>, loaded: Loaded<V>): V {
    if (this.decoded.isFrozen && this.holds(packet, hash, loaded.packet)) {
      return this.sightedValue(key, packet, hash) as V;
    }
    return this.decode(loaded.packet);
  }

  /** Decodes a value that belongs to no version of an entry. */
  decode(packet: Packet): V {
    const value = this.values.decode(packet);
    if (this.decoded.isFrozen) tryDeepFreeze(value);
    return value;
  }

  private readShared(key: K, plan?: Plan<K, V>, dueKeys?: LocatedKey<K>[]): V | undefined {
    const packet = this.keys.encode(key);
    const hash = this.store.hash(packet);
    const segment = this.store.segmentFor(hash);
    if (!segment.reader.read(packet, hash, sighting)) return undefined;
    if (sighting.isTimed) {
      // The clock is read after the entry, so an entry is never served past its deadline.
      const nowMs = this.host.now();
      if (nowMs >= sighting.deadlineMs) {
        return this.reap(segment, packet, hash, nowMs)
          ? this.readShared(key, plan, dueKeys)
          : undefined;
      }
      segment.touchAt(sighting.row, nowMs);
      if (nowMs > sighting.refreshAtMs && !segment.claims.seemsClaimed(hash)) {
        return this.readDue({ key, packet: packet.copy(), hash }, plan, dueKeys);
      }
    } else {
      segment.touch(sighting.row);
    }
    return this.sightedValue(key, packet, hash);
  }

  private readDue(
    located: LocatedKey<K>,
    plan: Plan<K, V> | undefined,
    dueKeys: LocatedKey<K>[] | undefined,
  ): V | undefined {
    const old = this.sightedValue(located.key, located.packet, located.hash);
    if (old === undefined) return undefined;
    dueKeys?.push(located);
    const reloaded = dueKeys ? undefined : this.host.reload(located, plan);
    return reloaded === undefined ? old : reloaded;
  }

  /** Removes an entry that looks expired. Returns true if another thread has just renewed it. */
  private reap(segment: Segment, key: Packet, hash: number, nowMs: number): boolean {
    const isLive = segment.reap(key, hash, nowMs);
    this.host.deliverRemovals();
    return isLive;
  }

  /** Decodes the last sighting. */
  private sightedValue(key: K, packet: Packet, hash: number): V | undefined {
    if (this.decoded.isFrozen) return this.frozenValue(key, packet, hash);
    const encoded = sighting.value;
    // Decoding these runs no user's code, so the sighting is still this read's afterwards.
    const isText = isStringTag(encoded.tag);
    const value = this.values.decode(encoded);
    if (value === undefined) {
      this.host.removeCollected(this.keys.encode(key));
    } else if (isText && this.decoded.admitsString(key, hash, packet.length + encoded.length)) {
      this.decoded.keep(
        key,
        packet,
        sourceOf(this.store.segmentFor(hash), sighting, packet),
        value,
      );
    }
    return value;
  }

  private frozenValue(key: K, packet: Packet, hash: number): V {
    const kept = this.decoded.valueAt(key, packet, sighting);
    if (kept !== undefined) return kept as V;
    // Copied before decoding, which may run a user's code, which may read again.
    const source = sourceOf(this.store.segmentFor(hash), sighting, packet);
    const value = this.values.decode(sighting.value);
    if (tryDeepFreeze(value)) this.decoded.keep(key, packet, source, value);
    return value;
  }
}
