/** The write path: weigh, date and encode an entry outside any lock, store it, report what left. */
import type { KeyCodec, ValueCodec } from '../codec/types.js';
import type { LocatedKey } from '../loading/host.js';
import type { Version } from '../store/reader.js';
import type { Draft } from '../store/records.js';
import { Cause } from '../store/removal.js';
import type { Store } from '../store/store.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { MAX_ENTRY_BYTES } from '../support/limits.js';
import { parseDuration } from '../support/units.js';
import type { ThreadOptions } from './options.js';
import { WeakValues } from './weak.js';

/** How much is removed under one hold of a lock, before others get a turn. */
const ROWS_PER_LOCK = 256;

export interface WriteHost<K, V> {
  readonly store: Store;
  readonly keys: KeyCodec<K>;
  readonly values: ValueCodec<V>;
  now(): number;
  locate(key: K): LocatedKey<K>;
  deliverRemovals(): void;
}

export class Writes<K, V> {
  private readonly store: Store;
  private readonly weigher: ThreadOptions<K, V>['weigher'];
  private readonly expireAfter: ThreadOptions<K, V>['expireAfter'];
  private readonly weakValues: WeakValues<V> | undefined;

  constructor(
    private readonly host: WriteHost<K, V>,
    options: ThreadOptions<K, V>,
    private readonly expireAfterWriteMs: number,
  ) {
    this.store = host.store;
    this.weigher = options.weigher;
    this.expireAfter = options.expireAfter;
    this.weakValues = host.values instanceof WeakValues ? host.values : undefined;
  }

  put(key: K, value: V, ttlMs: number | undefined): void {
    // Encoding an object may run a user's code, which could overwrite a scratch packet.
    const located = typeof key === 'object' ? this.host.locate(key) : undefined;
    this.write(this.draft(key, located, value, ttlMs));
  }

  /** Every pair is checked before any is stored. */
  putAll(pairs: readonly (readonly [K, V])[]): void {
    const drafts = pairs.map(([key, value]) => {
      const draft = this.draft(key, this.host.locate(key), value, undefined);
      draft.value = draft.value.copy();
      return draft;
    });
    for (const draft of drafts) this.write(draft);
  }

  /** Returns false, having changed nothing, if `expected` no longer holds. */
  write(draft: Draft, expected?: Version): boolean {
    try {
      return this.store.write(draft, expected);
    } finally {
      this.host.deliverRemovals();
    }
  }

  /** Returns false, having changed nothing, if `expected` no longer holds. */
  remove({ packet, hash }: Omit<LocatedKey<K>, 'key'>, cause: Cause, expected?: Version): boolean {
    const isDone = this.store
      .segmentFor(hash)
      .remove(packet, hash, cause, this.host.now(), expected);
    this.host.deliverRemovals();
    return isDone;
  }

  clear(): void {
    const { segments } = this.store;
    for (const segment of segments) segment.cancelLoads();
    for (const segment of segments) {
      const lastRow = segment.rows.lastRow();
      for (let row = 1; row <= lastRow; row += ROWS_PER_LOCK) {
        segment.clearRows(row, ROWS_PER_LOCK, this.host.now());
        this.host.deliverRemovals();
      }
    }
  }

  removeExpired(): void {
    const timed = this.store.segments.filter(({ entries }) => entries.deadlines.size() > 0);
    const nowMs = timed.length > 0 ? this.host.now() : 0;
    for (const segment of timed) {
      for (let hasMore = true; hasMore; this.host.deliverRemovals()) {
        hasMore = segment.expire(nowMs, ROWS_PER_LOCK);
      }
    }
  }

  /** The draft's packets may be scratch. A primitive key need not be located: it is encoded last. */
  draft(key: K, located: LocatedKey<K> | undefined, value: V, ttlMs: number | undefined): Draft {
    if (value === undefined) throw undefinedValue(key);
    const weight = this.weightOf(key, value);
    const lifetimeMs = ttlMs ?? this.lifetimeMs(key, value);
    const valuePacket = this.host.values.encode(value);
    const keyPacket = located ? located.packet : this.host.keys.encode(key);
    if (keyPacket.length + valuePacket.length > MAX_ENTRY_BYTES) throw tooLarge(key);
    this.weakValues?.bind(valuePacket, keyPacket);
    const hash = located ? located.hash : this.store.hash(keyPacket);
    const nowMs = this.host.now();
    return {
      key: keyPacket,
      hash,
      value: valuePacket,
      nowMs,
      deadlineMs: nowMs + lifetimeMs,
      weight,
    };
  }

  /** Throws if the user's `weigher` or `expireAfter` would refuse this entry. */
  check(key: K, value: V): void {
    this.weightOf(key, value);
    this.lifetimeMs(key, value);
  }

  private weightOf(key: K, value: V): number {
    return this.weigher ? checkedWeight(this.weigher(key, value), key) : 1;
  }

  private lifetimeMs(key: K, value: V): number {
    if (!this.expireAfter) return this.expireAfterWriteMs;
    return parseDuration(this.expireAfter(key, value), 'The result of expireAfter');
  }
}

function checkedWeight(weight: number, key: unknown): number {
  if (Number.isInteger(weight) && weight >= 0 && weight <= 2 ** 53) return weight;
  throw new CacheError(
    'INVALID_OPTION',
    `The weigher returned ${brief(weight)} for key ${brief(key)}. Return a whole number from 0 to 2^53.`,
  );
}

export function undefinedValue(key: unknown): CacheError {
  return new CacheError(
    'INVALID_VALUE',
    `The value for key ${brief(key)} is undefined, which means absent. Store null, or call invalidate().`,
  );
}

function tooLarge(key: unknown): CacheError {
  return new CacheError(
    'LIMIT_EXCEEDED',
    `Key ${brief(key)} and its value take more than 256 MiB. Split the value among several keys.`,
  );
}
