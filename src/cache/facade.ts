/** The object that users hold. It checks arguments, counts hits and misses, and delegates. */
import { inspect, type InspectOptionsStylized } from 'node:util';
import { closedError } from '../loading/errors.js';
import { type LoadTerms, USUAL_TERMS } from '../loading/terms.js';
import type { LoadFunction } from '../loading/types.js';
import { Counter } from '../memory/roster.js';
import { Cause } from '../store/removal.js';
import { requireOptions } from '../support/validation.js';
import { getAll, getAllPresent } from './reads/bulk-reads.js';
import type { CallName } from './reads/call-keys.js';
import { termsOf, signalOf, toKeyList, toPairList, writeTermsOf } from './call-arguments.js';
import type { Core } from './core.js';
import { CORE } from './internals.js';
import { MapView } from './map-view.js';
import { CacheStats } from './stats.js';
import type {
  CacheHandle,
  ConcurrentMap,
  EntryInfo,
  GetOptions,
  Keys,
  LoadingCache,
  MemoryUsage,
  WaitOptions,
  WriteOptions,
} from './types.js';

export class Facade<K, V> implements LoadingCache<K, V> {
  /** Dropped on close, so that a closed object keeps no shared memory alive. */
  #core: Core<K, V> | undefined;
  #map: ConcurrentMap<K, V> | undefined;
  #closing: Promise<void> | undefined;

  constructor(core: Core<K, V>) {
    this.#core = core;
  }

  /** Has `cache` keep the results of memoized calls, and says whether it is one that can. */
  static keepCalls(cache: unknown): cache is Facade<unknown, unknown> {
    const core = cache instanceof Facade && #core in cache ? cache.#core : undefined;
    if (!core || core.membership.settings.plain.weakKeys) return false;
    core.reads.decoded.keepsCalls = true;
    return true;
  }

  /** A hit on `[name, ...args]`, if this thread has kept its value. A miss is not counted. */
  static keptCall<K, V>(cache: Facade<K, V>, name: CallName, args: unknown[]): V | undefined {
    const core = cache.#core;
    // A spy or a tracer on these methods must see every call.
    if (!core || cache.get !== ownGet || cache.getSync !== ownGetSync) return undefined;
    const value = core.reads.readKeptCall(name, args);
    return value === undefined ? undefined : counted(core, value);
  }

  getIfPresent(key: K): V | undefined {
    const core = this.#open();
    return counted(core, core.reads.read(key));
  }

  getAllPresent(keys: Keys<K>): Map<K, V> {
    return getAllPresent(this.#open(), toKeyList(keys, 'getAllPresent'));
  }

  get(key: K, second?: LoadFunction<K, V> | WaitOptions, third?: GetOptions): Promise<V> {
    // Not an async function: a hit should make one promise at most.
    try {
      const core = this.#open();
      let terms: LoadTerms<K, V> = USUAL_TERMS;
      let signal: AbortSignal | undefined;
      if (second !== undefined || third !== undefined) {
        const hasLoad = typeof second === 'function';
        const options = hasLoad ? third : (second ?? third);
        terms = termsOf(hasLoad ? second : undefined, options);
        signal = signalOf(options);
      }
      const hit = counted(core, core.reads.readPromised(key, terms));
      return hit ?? core.loads.get(core.locate(key), terms, signal);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  getUnchecked(key: K, options?: WaitOptions): Promise<V> {
    return this.get(key, options);
  }

  apply(key: K, options?: WaitOptions): Promise<V> {
    return this.get(key, options);
  }

  getSync(key: K, load?: LoadFunction<K, V>, options?: WriteOptions): V {
    const core = this.#open();
    const terms = (load ?? options) === undefined ? USUAL_TERMS : termsOf(load, options);
    const value = counted(core, core.reads.read(key, terms));
    return value === undefined ? core.loads.getSync(core.locate(key), terms) : value;
  }

  async getAll(keys: Keys<K>, options?: WaitOptions): Promise<Map<K, V>> {
    requireOptions(options, ['signal'], 'getAll');
    return getAll(this.#open(), toKeyList(keys, 'getAll'), signalOf(options));
  }

  async refresh(key: K): Promise<void> {
    const core = this.#open();
    return core.loads.refresh(core.locate(key));
  }

  put(key: K, value: V, options?: WriteOptions): void {
    this.#open().writes.put(key, value, writeTermsOf(options));
  }

  putAll(entries: Iterable<readonly [K, V]>): void {
    this.#open().writes.putAll(toPairList(entries));
  }

  invalidate(key: K): void {
    const core = this.#open();
    core.writes.remove(core.locate(key), Cause.EXPLICIT);
  }

  invalidateAll(...keys: [] | [Keys<K>]): void {
    const core = this.#open();
    if (keys.length === 0) return core.writes.clear();
    const located = toKeyList(keys[0], 'invalidateAll').map((key) => core.locate(key));
    for (const key of located) core.writes.remove(key, Cause.EXPLICIT);
  }

  size(): number {
    return this.asMap().size;
  }

  cleanUp(): void {
    this.#open().cleanUp();
  }

  stats(): CacheStats {
    const { roster } = this.#open().store;
    return new CacheStats(
      roster.total(Counter.HITS),
      roster.total(Counter.MISSES),
      roster.total(Counter.LOAD_SUCCESSES),
      roster.total(Counter.LOAD_FAILURES),
      roster.total(Counter.LOAD_TIME_MS),
      roster.total(Counter.EVICTIONS),
    );
  }

  asMap(): ConcurrentMap<K, V> {
    this.#open();
    return (this.#map ??= new MapView(() => this.#open()));
  }

  inspect(key: K): EntryInfo | undefined {
    const core = this.#open();
    const { packet, hash } = core.locate(key);
    const facts = core.store.segmentFor(hash).factsOf(packet, hash);
    const nowMs = core.now();
    if (!facts || nowMs >= facts.deadlineMs) return undefined;
    const { writtenAtMs, deadlineMs, weight, bytes } = facts;
    return { age: nowMs - writtenAtMs, expiresIn: deadlineMs - nowMs, weight, bytes };
  }

  memoryUsage(): MemoryUsage {
    const core = this.#open();
    core.settle();
    return { used: core.store.usedBytes(), allocated: core.store.memory.allocatedBytes() };
  }

  handle(): CacheHandle<K, V> {
    return this.#open().share() as unknown as CacheHandle<K, V>;
  }

  close(): Promise<void> {
    const core = this.#core;
    this.#core = undefined;
    if (core) this.#closing = core.close();
    return this.#closing ?? Promise.resolve();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  [CORE](): Core<K, V> {
    return this.#open();
  }

  /** A summary with no entries in it, and no effect on the cache. */
  [inspect.custom](_depth: number, options: InspectOptionsStylized): string {
    const core = this.#core;
    if (!core) return 'Cache { closed: true }';
    const { sharedName, maximumSize, maximumWeight, maximumBytes } = core.membership.settings.plain;
    const summary = {
      name: sharedName,
      size: core.store.count(),
      maximumSize,
      maximumWeight,
      maximumBytes,
      usedBytes: core.store.usedBytes(),
      hitRate: core.store.roster.recordsStats ? Number(this.stats().hitRate.toFixed(3)) : undefined,
    };
    const shown = Object.entries(summary).filter(([, value]) => value !== undefined);
    return `${core.loader ? 'LoadingCache' : 'Cache'} ${inspect(Object.fromEntries(shown), options)}`;
  }

  #open(): Core<K, V> {
    const core = this.#core;
    if (core === undefined) throw closedError();
    return core;
  }
}

const { get: ownGet, getSync: ownGetSync } = Facade.prototype;

/** Counts a read as a hit or a miss, and passes on its result. */
function counted<K, V, T>(core: Core<K, V>, result: T | undefined): T | undefined {
  if (core.recordsStats) {
    core.store.roster.count(result === undefined ? Counter.MISSES : Counter.HITS, 1);
  }
  return result;
}
