/** The read path: encode the key, find it in a segment, check its times, decode the value. */
import { primitiveBytes } from '../../codec/values/freeze.js';
import type { KeyCodec, ValueCodec } from '../../codec/types.js';
import { isStringTag } from '../../codec/values/values.js';
import type { Loaded, LocatedKey, LoadTerms } from '../../loading/terms.js';
import { Lookup, type Version } from '../../store/reader.js';
import type { Segment } from '../../store/segment.js';
import type { Store } from '../../store/store.js';
import type { Packet } from '../../support/packet.js';
import { WeakValues } from '../weak.js';
import type { CallName } from './call-keys.js';
import { type DecodedValues, type Source, sourceOf } from './decoded-values.js';

/** What a read needs done when it finds more than a plain hit or miss. */
export interface ReadHost<K, V> {
  readonly store: Store;
  readonly keys: KeyCodec<K>;
  readonly values: ValueCodec<V>;
  now(): number;
  deliverRemovals(): void;
  /** Starts a reload, and returns its value if it has already finished. */
  reload(key: LocatedKey<K>, terms: LoadTerms<K, V> | undefined): V | undefined;
  /** Removes the entry of a weak value that has been collected. */
  removeCollected(key: Packet): void;
}

/** A live entry. */
export interface Found<V> {
  value: V;
  version: Version;
  /** When it expires, reads aside. */
  deadlineMs: number;
}

/** No number, boolean or null is encoded in more. */
const LONGEST_SCALAR_BYTES = 16;
const LONGEST_VALUE_LEFT_IN_LOOKUP_BYTES = 2 ** 16;

const lookup = new Lookup();
const NO_VALUE = lookup.value;

/** Takes the value out of the lookup, which would keep a huge one alive until the next read. */
function takeValue(): Packet {
  const { value } = lookup;
  if (value.length > LONGEST_VALUE_LEFT_IN_LOOKUP_BYTES) lookup.value = NO_VALUE;
  return value;
}

export class Reads<K, V> {
  private readonly store: Store;
  private readonly keys: KeyCodec<K>;
  private readonly values: ValueCodec<V>;

  constructor(
    private readonly host: ReadHost<K, V>,
    readonly decoded: DecodedValues,
  ) {
    this.store = host.store;
    this.keys = host.keys;
    this.values = host.values;
  }

  /**
   * A read that counts as access. An entry that is due a reload starts one, by `terms`, unless there
   * is a list of `dueKeys` to add it to.
   */
  read(key: K, terms?: LoadTerms<K, V>, dueKeys?: LocatedKey<K>[]): V | undefined {
    const kept = this.decoded.hit(key, this.host) as V | undefined;
    return kept === undefined ? this.readShared(key, terms, dueKeys) : kept;
  }

  /** Like `read`, with a hit in a resolved promise. */
  readPromised(key: K, terms: LoadTerms<K, V>): Promise<V> | undefined {
    const kept = this.decoded.promisedHit(key, this.host) as Promise<V> | undefined;
    if (kept !== undefined) return kept;
    const value = this.readShared(key, terms);
    return value === undefined ? undefined : Promise.resolve(value);
  }

  /** The kept result of a memoized call. Without one, `read` has yet to look. */
  readKeptCall(name: CallName, args: readonly unknown[]): V | undefined {
    return this.decoded.callHit(name, args, this.host) as V | undefined;
  }

  /** A read that starts no reload. It counts as access only if the caller then calls `touch`. */
  find({ key, packet, hash }: LocatedKey<K>, graceMs = 0): Found<V> | undefined {
    const segment = this.store.segmentFor(hash);
    while (segment.reader.read(packet, hash, lookup)) {
      if (lookup.isTimed) {
        const nowMs = this.host.now() - graceMs;
        if (nowMs >= lookup.deadlineMs) {
          if (graceMs === 0 && this.reap(segment, packet, hash, nowMs)) continue;
          takeValue();
          return undefined;
        }
      }
      const version = { row: lookup.row, stamp: lookup.stamp, epoch: lookup.epoch };
      const deadlineMs = lookup.isTimed ? lookup.writeDeadlineMs : Infinity;
      const value = this.foundValue(key, packet, hash);
      return value === undefined ? undefined : { value, version, deadlineMs };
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
    while (reader.read(packet, hash, lookup)) {
      takeValue();
      if (!lookup.isTimed || this.host.now() < lookup.deadlineMs) return true;
      // Unless it was renewed before the clock was read.
      if (rows.isCurrent(lookup.row, lookup.stamp, lookup.epoch)) break;
    }
    return false;
  }

  /** Whether the key's entry, live or not, holds just these bytes. */
  holds(key: Packet, hash: number, value: Packet): boolean {
    if (!this.store.segmentFor(hash).reader.read(key, hash, lookup)) return false;
    return isSame(takeValue(), value);
  }

  /** A caller's value from a load. If it is frozen and was stored, later reads share it. */
  loadedValue({ key, packet, hash }: LocatedKey<K>, loaded: Loaded<V>): V {
    // A weak value that was not stored has been forgotten.
    if (loaded.original && this.values instanceof WeakValues) return loaded.original;
    const segment = this.store.segmentFor(hash);
    if (this.decoded.isFrozen && segment.reader.read(packet, hash, lookup)) {
      const encoded = takeValue();
      if (isSame(encoded, loaded.packet)) return this.frozenValue(key, packet, segment, encoded);
    }
    return this.decode(loaded.packet);
  }

  /** Decodes a value that belongs to no version of an entry. */
  decode(packet: Packet): V {
    return this.decoded.isFrozen
      ? this.values.decodeFrozen(packet).value
      : this.values.decode(packet);
  }

  private readShared(key: K, terms?: LoadTerms<K, V>, dueKeys?: LocatedKey<K>[]): V | undefined {
    const packet = this.keys.encode(key);
    const hash = this.store.hash(packet);
    const segment = this.store.segmentFor(hash);
    if (!segment.reader.read(packet, hash, lookup)) return undefined;
    if (lookup.isTimed) {
      // The clock is read after the entry, so an entry is never served past its deadline.
      const nowMs = this.host.now();
      if (nowMs >= lookup.deadlineMs) {
        return this.reap(segment, packet, hash, nowMs)
          ? this.readShared(key, terms, dueKeys)
          : undefined;
      }
      segment.touchAt(lookup.row, nowMs);
      if (nowMs > lookup.refreshAtMs && !segment.claims.seemsClaimed(hash)) {
        return this.readDue({ key, packet: packet.copy(), hash }, terms, dueKeys);
      }
    } else {
      segment.touch(lookup.row);
    }
    return this.foundValue(key, packet, hash);
  }

  private readDue(
    located: LocatedKey<K>,
    terms: LoadTerms<K, V> | undefined,
    dueKeys: LocatedKey<K>[] | undefined,
  ): V | undefined {
    const old = this.foundValue(located.key, located.packet, located.hash);
    if (old === undefined) return undefined;
    dueKeys?.push(located);
    const reloaded = dueKeys ? undefined : this.host.reload(located, terms);
    return reloaded === undefined ? old : reloaded;
  }

  /** Removes an entry that looks expired. Returns true if another thread has just renewed it. */
  private reap(segment: Segment, key: Packet, hash: number, nowMs: number): boolean {
    takeValue();
    const isLive = segment.reap(key, hash, nowMs);
    this.host.deliverRemovals();
    return isLive;
  }

  /** Decodes the last lookup. */
  private foundValue(key: K, packet: Packet, hash: number): V | undefined {
    const { decoded } = this;
    const encoded = takeValue();
    if (decoded.isFrozen)
      return this.frozenValue(key, packet, this.store.segmentFor(hash), encoded);
    const mayKeep =
      isStringTag(encoded.tag) ||
      (typeof key === 'object' && encoded.length <= LONGEST_SCALAR_BYTES);
    // Copied before decoding, which may run a user's code, which may read again.
    const source =
      mayKeep && decoded.admits(key, hash, packet.length + encoded.length)
        ? sourceOf(this.store.segmentFor(hash), lookup)
        : undefined;
    const value = this.values.decode(encoded);
    if (value === undefined) this.host.removeCollected(this.keys.encode(key));
    else if (source && Object(value) !== value)
      this.keep(key, packet, source, value, primitiveBytes(value));
    return value;
  }

  private frozenValue(key: K, packet: Packet, segment: Segment, encoded: Packet): V {
    const kept = this.decoded.valueAt(key, segment.index, lookup);
    if (kept !== undefined) return kept as V;
    const source = sourceOf(segment, lookup);
    const { value, isFrozen, heapBytes } = this.values.decodeFrozen(encoded);
    if (isFrozen) this.keep(key, packet, source, value, heapBytes);
    return value;
  }

  /** `packet` is read only for an object key, whose packet is not scratch. */
  private keep(key: K, packet: Packet, source: Source, value: V, heapBytes: number): void {
    const ownKey = this.decoded.isCallKey(key) ? this.keys.decode(packet) : key;
    this.decoded.keep(ownKey, source, value, heapBytes);
  }
}

function isSame(a: Packet, b: Packet): boolean {
  return a.tag === b.tag && a.view().equals(b.view());
}
