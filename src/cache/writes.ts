/** The write path: weigh, date and encode an entry outside any lock, store it, report what left. */
import type { KeyCodec, ValueCodec } from '../codec/types.js';
import { type LocatedKey, USUAL_TERMS, type WriteTerms } from '../loading/terms.js';
import type { PlainOptions } from '../sharing/settings.js';
import type { Version } from '../store/reader.js';
import type { Draft } from '../store/records.js';
import { Cause } from '../store/removal.js';
import type { Store } from '../store/store.js';
import { decodeTags, type TagList, tagListOf } from '../store/tags/tag-list.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { drawTimeShare, parseLifetime } from '../support/lifetimes.js';
import { MAX_ENTRY_BYTES } from '../support/limits.js';
import type { ThreadOptions } from './options.js';
import { type Backlog, listenerStalled } from './removals/backlog.js';
import { entryTags } from './tags/check-tags.js';
import { TagInvalidator } from './tags/tag-invalidator.js';
import { WeakValues } from './weak.js';

/** How much is removed under one hold of a lock, before others get a turn. */
const ROWS_PER_LOCK = 256;

export interface WriteHost<K, V> {
  readonly store: Store;
  readonly backlog: Backlog;
  readonly keys: KeyCodec<K>;
  readonly values: ValueCodec<V>;
  now(): number;
  locate(key: K): LocatedKey<K>;
  deliverRemovals(): void;
  dropStaleCopies(): void;
}

export class Writes<K, V> {
  readonly invalidator: TagInvalidator;
  private readonly store: Store;
  private readonly weigher: ThreadOptions<K, V>['weigher'];
  private readonly expireAfter: ThreadOptions<K, V>['expireAfter'];
  private readonly tags: ThreadOptions<K, V>['tags'];
  private readonly expireAfterWriteMs: number;
  private readonly jitter: number;
  private readonly weakValues: WeakValues<V> | undefined;

  constructor(
    private readonly host: WriteHost<K, V>,
    options: ThreadOptions<K, V>,
    plain: PlainOptions,
  ) {
    this.expireAfterWriteMs = plain.expireAfterWriteMs ?? Infinity;
    this.jitter = plain.jitter ?? 0;
    this.store = host.store;
    this.weigher = options.weigher;
    this.expireAfter = options.expireAfter;
    this.tags = options.tags;
    this.invalidator = new TagInvalidator(host.store, host);
    this.weakValues = host.values instanceof WeakValues ? host.values : undefined;
  }

  put(key: K, value: V, terms: WriteTerms): void {
    // Encoding an object may run a user's code, which could overwrite a scratch packet.
    const located = typeof key === 'object' ? this.host.locate(key) : undefined;
    this.write(this.draft(key, located, value, terms));
  }

  /** Every pair is checked before any is stored. */
  putAll(pairs: readonly (readonly [K, V])[]): void {
    const drafts = pairs.map(([key, value]) => {
      const draft = this.draft(key, this.host.locate(key), value, USUAL_TERMS);
      draft.value = draft.value.copy();
      return draft;
    });
    for (const draft of drafts) this.write(draft);
  }

  /** Returns false, having changed nothing, if `expected` no longer holds. */
  write(draft: Draft, expected?: Version): boolean {
    try {
      return this.store.write(this.host.backlog.isFull() ? this.admit(draft) : draft, expected);
    } finally {
      this.host.deliverRemovals();
    }
  }

  /** Returns false, having changed nothing, if `expected` no longer holds. */
  remove({ packet, hash }: Omit<LocatedKey<K>, 'key'>, cause: Cause, expected?: Version): boolean {
    this.store.noteChange(packet);
    const isDone = this.store
      .segmentFor(hash)
      .remove(packet, hash, cause, this.host.now(), expected);
    this.host.deliverRemovals();
    return isDone;
  }

  clear(): void {
    const { segments } = this.store;
    this.store.changes.countClear();
    for (const segment of segments) segment.cancelLoads();
    for (const segment of segments) {
      const lastRow = segment.rows.lastRow();
      for (let row = 1; row <= lastRow; row += ROWS_PER_LOCK) {
        segment.clearRows(row, ROWS_PER_LOCK, this.host.now());
        this.host.deliverRemovals();
      }
    }
    this.host.dropStaleCopies();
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

  /**
   * The draft's packets may be scratch. A primitive key need not be located: it is encoded last.
   * `keptTags` are those of the entry that it updates, for want of any others.
   */
  draft(
    key: K,
    located: LocatedKey<K> | undefined,
    value: V,
    terms: WriteTerms,
    keptTags?: readonly string[],
  ): Draft {
    if (value === undefined) throw undefinedValue(key);
    const weight = this.weightOf(key, value);
    const lifetimeMs = terms.ttlMs ?? this.lifetimeMs(key, value);
    const tags = this.prepareTags(terms.tags ?? this.tagsFor(key, value) ?? keptTags);
    const valuePacket = this.host.values.encode(value);
    const keyPacket = located ? located.packet : this.host.keys.encode(key);
    const sizeBytes = keyPacket.length + valuePacket.length + (tags?.packet.length ?? 0);
    if (sizeBytes > MAX_ENTRY_BYTES) throw tooLarge(key);
    this.weakValues?.bind(valuePacket, keyPacket);
    const hash = located ? located.hash : this.store.hash(keyPacket);
    const nowMs = this.host.now();
    // One draw for both times, so that a refresh that is due before the expiry stays before it.
    const timeShare = drawTimeShare(this.jitter);
    return {
      key: keyPacket,
      hash,
      value: valuePacket,
      nowMs,
      deadlineMs: nowMs + Math.min(lifetimeMs, lifetimeMs * timeShare),
      refreshShare: timeShare,
      loadMs: undefined,
      weight,
      tags,
    };
  }

  /** Throws if the user's `weigher` or `expireAfter` would refuse this entry. */
  check(key: K, value: V): void {
    this.weightOf(key, value);
    this.lifetimeMs(key, value);
  }

  /** What the builder's function gives, if there is one. */
  tagsFor(key: K, value: V): string[] | undefined {
    const { tags } = this;
    return tags && entryTags(tags(key, value), () => `The tags returned for key ${brief(key)}`);
  }

  /** Those of the key's entry, if it has any. */
  tagsOfEntry({ packet, hash }: LocatedKey<K>): string[] | undefined {
    const tags = this.store.segmentFor(hash).tagsOf(packet, hash);
    return tags && decodeTags(tags);
  }

  private prepareTags(tags: readonly string[] | undefined): TagList | undefined {
    if (!tags?.length) return undefined;
    const list = tagListOf(tags, this.store.memory.seeds);
    this.invalidator.finishIfPending(list.hashes);
    return list;
  }

  /** Waits for the listener. It may run here, so the draft that is returned has no scratch packets. */
  private admit(draft: Draft): Draft {
    const kept = { ...draft, key: draft.key.copy(), value: draft.value.copy() };
    if (!this.host.backlog.admits('put')) throw listenerStalled();
    return kept;
  }

  private weightOf(key: K, value: V): number {
    return this.weigher ? checkedWeight(this.weigher(key, value), key) : 1;
  }

  private lifetimeMs(key: K, value: V): number {
    if (!this.expireAfter) return this.expireAfterWriteMs;
    return parseLifetime(this.expireAfter(key, value));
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
