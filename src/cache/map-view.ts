/**
 * `asMap()`. Each atomic operation reads the entry without a lock, decides, and then writes only if
 * the entry still has the version that it read. Otherwise it starts again.
 */
import { inspect } from 'node:util';
import { structurallyEqual } from '../codec/values/equality.js';
import type { LocatedKey, WriteTerms } from '../loading/terms.js';
import type { Draft } from '../store/records.js';
import { Cause } from '../store/removal.js';
import { ABSENT } from '../store/segment.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { requireFunction } from '../support/validation.js';
import { writeTermsOf } from './call-arguments.js';
import type { Core } from './core.js';
import type { Found } from './reads/reads.js';
import type { ConcurrentMap, ViewIterator, WriteOptions } from './types.js';
import { undefinedValue } from './writes.js';

/** Iteration copies this much under one hold of a lock. */
const ROWS_PER_STEP = 64;
const BYTES_PER_STEP = 256 * 1024;

/** A function that writes to the cache, and loses this often in a row, is losing to itself. */
const MOST_RUNS_THAT_WRITE = 1000;

/** A decision to leave the entry as it is. */
const KEEP = Symbol('keep');

export class MapView<K, V> implements ConcurrentMap<K, V> {
  readonly #core: () => Core<K, V>;

  /** `core` throws once the cache is closed. */
  constructor(core: () => Core<K, V>) {
    this.#core = core;
  }

  get size(): number {
    const core = this.#core();
    core.settle();
    return core.store.count();
  }

  get(key: K): V | undefined {
    return this.#core().reads.read(key);
  }

  has(key: K): boolean {
    const core = this.#core();
    const located = core.locate(key);
    // Only decoding shows whether a weak value is still there.
    const isWeak = core.membership.settings.plain.weakValues;
    return isWeak ? core.peek(located) !== undefined : core.reads.has(located);
  }

  set(key: K, value: V, options?: WriteOptions): this {
    this.#core().writes.put(key, value, writeTermsOf(options));
    return this;
  }

  delete(key: K): boolean {
    return this.remove(key) !== undefined;
  }

  clear(): void {
    this.#core().writes.clear();
  }

  *keys(): ViewIterator<K> {
    for (const [key] of this.entries()) yield key;
  }

  *values(): ViewIterator<V> {
    for (const [, value] of this.entries()) yield value;
  }

  /** Each entry is read as it is reached, so one removed by then is skipped, as in a `Map`. */
  *entries(): ViewIterator<[K, V]> {
    for (let index = 0; index < this.#core().store.segments.length; index++) {
      const segment = this.#core().store.segments[index];
      for (let row = 1; row <= segment.rows.lastRow();) {
        const [packets, nextRow] = segment.copyKeys(row, ROWS_PER_STEP, BYTES_PER_STEP);
        row = nextRow;
        for (const packet of packets) {
          const core = this.#core();
          const key = core.keys.decode(packet);
          if (key === undefined) continue;
          const value = core.peek({ key, packet, hash: core.store.hash(packet) });
          if (value !== undefined) yield [key, value];
        }
      }
    }
  }

  [Symbol.iterator](): ViewIterator<[K, V]> {
    return this.entries();
  }

  forEach(visit: (value: V, key: K, map: ConcurrentMap<K, V>) => void, thisArg?: unknown): void {
    requireFunction(visit, 'forEach');
    for (const [key, value] of this.entries()) visit.call(thisArg, value, key, this);
  }

  putIfAbsent(key: K, value: V, options?: WriteOptions): V | undefined {
    requireValue(key, value);
    return this.#update(key, (old) => (old === undefined ? value : KEEP), options).before;
  }

  replace(key: K, value: V): V | undefined;
  replace(key: K, expected: V, value: V): boolean;
  replace(key: K, ...values: [V] | [V, V]): V | undefined | boolean {
    const value = requireValue(key, values.at(-1));
    if (values.length === 1)
      return this.#update(key, (old) => (old === undefined ? KEEP : value)).before;
    return this.#update(key, (old) => (this.#isEqual(old, values[0]) ? value : KEEP)).isChanged;
  }

  remove(key: K): V | undefined;
  remove(key: K, expected: V): boolean;
  remove(key: K, ...expected: [] | [V]): V | undefined | boolean {
    if (expected.length === 0) return this.#update(key, () => undefined).before;
    const decide = (old: V | undefined): undefined | typeof KEEP =>
      this.#isEqual(old, expected[0]) ? undefined : KEEP;
    return this.#update(key, decide, undefined, false).isChanged;
  }

  compute(
    key: K,
    remap: (key: K, oldValue: V | undefined) => V | undefined,
    options?: WriteOptions,
  ): V | undefined {
    requireFunction(remap, 'compute');
    return this.#update(key, (old) => remap(key, old), options).after;
  }

  computeIfAbsent(key: K, create: (key: K) => V, options?: WriteOptions): V;
  computeIfAbsent(key: K, create: (key: K) => V | undefined, options?: WriteOptions): V | undefined;
  computeIfAbsent(
    key: K,
    create: (key: K) => V | undefined,
    options?: WriteOptions,
  ): V | undefined {
    requireFunction(create, 'computeIfAbsent');
    const decide = (old: V | undefined): V | typeof KEEP => {
      const created = old === undefined ? create(key) : undefined;
      return created === undefined ? KEEP : created;
    };
    return this.#update(key, decide, options).after;
  }

  computeIfPresent(key: K, remap: (key: K, oldValue: V) => V | undefined): V | undefined {
    requireFunction(remap, 'computeIfPresent');
    return this.#update(key, (old) => (old === undefined ? KEEP : remap(key, old))).after;
  }

  merge(key: K, value: V, combine: (oldValue: V, value: V) => V, options?: WriteOptions): V;
  merge(
    key: K,
    value: V,
    combine: (oldValue: V, value: V) => V | undefined,
    options?: WriteOptions,
  ): V | undefined;
  merge(
    key: K,
    value: V,
    combine: (oldValue: V, value: V) => V | undefined,
    options?: WriteOptions,
  ): V | undefined {
    requireValue(key, value);
    requireFunction(combine, 'merge');
    return this.#update(key, (old) => (old === undefined ? value : combine(old, value)), options)
      .after;
  }

  get [Symbol.toStringTag](): string {
    return 'ConcurrentMap';
  }

  [inspect.custom](): string {
    try {
      return `ConcurrentMap { size: ${this.#core().store.count()} }`;
    } catch {
      return 'ConcurrentMap { closed: true }';
    }
  }

  /** `decide` returns the new value, `undefined` to remove the entry, or `KEEP`. */
  #update(
    key: K,
    decide: (old: V | undefined) => V | undefined | typeof KEEP,
    options?: WriteOptions,
    keepingIsAccess = true,
  ): { before: V | undefined; after: V | undefined; isChanged: boolean } {
    const core = this.#core();
    const terms = writeTermsOf(options);
    const located = core.locate(key);
    for (let runsThatWrote = 0; ;) {
      const found = core.reads.find(located);
      const before = found?.value;
      const { ownWrites } = core.store;
      const after = decide(before);
      if (core.store.ownWrites !== ownWrites && ++runsThatWrote > MOST_RUNS_THAT_WRITE) {
        throw writesOwnKey(key);
      }
      if (after === KEEP) {
        if (found && keepingIsAccess) core.reads.touch(located, found);
        return { before, after: before, isChanged: false };
      }
      const expected = found?.version ?? ABSENT;
      const isChanged =
        after === undefined
          ? core.writes.remove(located, Cause.EXPLICIT, expected)
          : core.writes.write(draftOf(core, located, after, terms, found), expected);
      if (isChanged) return { before, after, isChanged };
    }
  }

  #isEqual(present: V | undefined, expected: V): boolean {
    if (present === undefined) return false;
    const { membership, options } = this.#core();
    if (membership.settings.plain.weakValues) return present === expected;
    return structurallyEqual(present, expected, options);
  }
}

/** A `ttl` is for an entry that the update creates, so that counting does not move its window. */
function draftOf<K, V>(
  core: Core<K, V>,
  key: LocatedKey<K>,
  value: V,
  terms: WriteTerms,
  found: Found<V> | undefined,
): Draft {
  const draft = core.writes.draft(
    key.key,
    key,
    value,
    terms,
    found && core.writes.tagsOfEntry(key),
  );
  if (found && terms.ttlMs !== undefined) draft.deadlineMs = found.deadlineMs;
  return draft;
}

function writesOwnKey(key: unknown): CacheError {
  return new CacheError(
    'RECURSIVE_LOAD',
    `The function that computes key ${brief(key)} writes that key itself, so it would be run ` +
      'again for ever. Return the new value instead.',
  );
}

function requireValue<V>(key: unknown, value: V | undefined): V {
  if (value === undefined) throw undefinedValue(key);
  return value;
}
