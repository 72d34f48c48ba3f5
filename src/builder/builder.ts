import type { Classes, Codec } from '../codec/types.js';
import type { Loader, LoadFunction } from '../loading/types.js';
import { brief } from '../support/brief.js';
import { hasMethods, invalidOption, requireOptions } from '../support/validation.js';
import {
  checkComplete,
  PLAIN_OPTIONS,
  type PlainField,
  type ThreadField,
  toLoader,
  withPlainOption,
  withThreadOption,
} from './option-rules.js';
import { openCache } from './open.js';
import type { CacheOptions } from '../cache/options.js';
import { formatSpec, parseSpec } from './spec/spec-text.js';
import { CacheBuilderSpec } from './spec/spec.js';
import type {
  ByteSize,
  Cache,
  Duration,
  LoadingCache,
  RemovalListener,
  Tags,
  Ticker,
} from '../cache/types.js';

/** A registered symbol, so that one copy of the package can read another's builder. */
const OPTIONS = Symbol.for('threadcache.CacheBuilder.options');

let construct: <K, V>(options: CacheOptions<K, V>) => CacheBuilder<K, V>;

/**
 * Collects options and builds caches. A builder is immutable: each call returns a new one, and one
 * builder can build many caches. With no options a cache is unbounded and nothing expires.
 *
 * @example
 * const users = CacheBuilder.newBuilder()
 *   .shared('users')
 *   .maximumSize(100_000)
 *   .expireAfterWrite('10m')
 *   .build((id: number) => db.findUser(id));
 */
export class CacheBuilder<in out K = unknown, in out V = unknown> {
  private constructor(options: CacheOptions<K, V> = { plain: {}, thread: {} }) {
    Object.defineProperty(this, OPTIONS, { value: options });
  }

  static {
    construct = (options) => new CacheBuilder(options);
  }

  /** A builder with no options. Leave out `K` and `V` to infer them from the loader. */
  static newBuilder<K = unknown, V = unknown>(): CacheBuilder<K, V> {
    return new CacheBuilder();
  }

  /** A builder with the options of a spec, such as `'maximumSize=1000,expireAfterWrite=30m'`. */
  static from<K = unknown, V = unknown>(spec: CacheBuilderSpec | string): CacheBuilder<K, V> {
    const parsed = hasMethods(spec, ['toParsableString'])
      ? (spec as CacheBuilderSpec)
      : CacheBuilderSpec.parse(spec as string);
    return new CacheBuilder({ plain: parseSpec(parsed.toParsableString()), thread: {} });
  }

  /** At most `count` entries in the whole cache. `0` stores nothing. */
  maximumSize(count: number): CacheBuilder<K, V> {
    return withPlain(this, 'maximumSize', count);
  }

  /** At most this total weight, up to 2^53. Needs a `weigher`. */
  maximumWeight(weight: number): CacheBuilder<K, V> {
    return withPlain(this, 'maximumWeight', weight);
  }

  /** Weighs an entry for `maximumWeight`, once, when it is written. Weight 0 is never evicted. */
  weigher(weigher: (key: K, value: V) => number): CacheBuilder<K, V>;
  /** The same, taking the cache's types from `weigher`. */
  weigher<Key extends K, Value extends V>(
    weigher: (key: Key, value: Value) => number,
  ): CacheBuilder<Key, Value>;
  weigher(weigher: unknown): CacheBuilder<K, V> {
    return withThread(this, 'weigher', weigher);
  }

  /**
   * At most this much shared memory in entries, their overhead included: `'256MB'`. The cache holds at
   * most 1.5 times this plus 1 MiB in all, or 3 times once an entry has passed a quarter of it.
   */
  maximumBytes(size: ByteSize): CacheBuilder<K, V>;
  maximumBytes(size: ByteSize, unit?: unknown): CacheBuilder<K, V> {
    return withQuantity(this, 'maximumBytes', size, unit);
  }

  /**
   * Which entry leaves a full cache. `'adaptive'`, the default, weighs recency against frequency.
   * `'lru'` evicts the least recently used. `'cost'` keeps the entries that save the most load time
   * for the room they take.
   */
  evictionPolicy(policy: 'adaptive' | 'lru' | 'cost'): CacheBuilder<K, V> {
    return withPlain(this, 'evictionPolicy', policy);
  }

  /** An entry is gone this long after it was written: `'10m'`, or milliseconds. */
  expireAfterWrite(duration: Duration): CacheBuilder<K, V>;
  expireAfterWrite(duration: Duration, unit?: unknown): CacheBuilder<K, V> {
    return withQuantity(this, 'expireAfterWriteMs', duration, unit);
  }

  /** An entry is gone this long after it was last read or written. */
  expireAfterAccess(duration: Duration): CacheBuilder<K, V>;
  expireAfterAccess(duration: Duration, unit?: unknown): CacheBuilder<K, V> {
    return withQuantity(this, 'expireAfterAccessMs', duration, unit);
  }

  /** Each write chooses its own lifetime. Use it in place of `expireAfterWrite`. */
  expireAfter(lifetime: (key: K, value: V) => Duration): CacheBuilder<K, V>;
  /** The same, taking the cache's types from `lifetime`. */
  expireAfter<Key extends K, Value extends V>(
    lifetime: (key: Key, value: Value) => Duration,
  ): CacheBuilder<Key, Value>;
  expireAfter(lifetime: unknown): CacheBuilder<K, V> {
    return withThread(this, 'expireAfter', lifetime);
  }

  /** Gives each entry, as it is written, the tags that `invalidateTags` finds it by. */
  tags(tagsOf: (key: K, value: V) => Tags): CacheBuilder<K, V>;
  /** The same, taking the cache's types from `tagsOf`. */
  tags<Key extends K, Value extends V>(
    tagsOf: (key: Key, value: Value) => Tags,
  ): CacheBuilder<Key, Value>;
  tags(tagsOf: unknown): CacheBuilder<K, V> {
    return withThread(this, 'tags', tagsOf);
  }

  /**
   * A read of an entry older than `duration` starts a reload, and gets the old value meanwhile.
   * With `eager`, a timer starts the reload, read or not. Needs a loader.
   */
  refreshAfterWrite(
    duration: Duration,
    options?: { eager?: boolean | undefined },
  ): CacheBuilder<K, V> {
    const builder = withQuantity(this, 'refreshAfterWriteMs', duration, unitIn(options));
    return withDetails(builder, 'refreshAfterWrite', options, { eager: 'eagerRefresh' });
  }

  /**
   * Keeps an expired entry out of sight this much longer, for `get` to return if the load fails.
   * With `timeout`, also if the load takes that long, and at once while a failed load backs off.
   */
  staleIfError(
    duration: Duration,
    options?: { timeout?: Duration | undefined },
  ): CacheBuilder<K, V> {
    const builder = withQuantity(this, 'staleIfErrorMs', duration, unitIn(options));
    return withDetails(builder, 'staleIfError', options, { timeout: 'staleIfErrorTimeoutMs' });
  }

  /**
   * Shortens each write's lifetime and refresh time at random, by up to `share` of them, from 0 to
   * 1. Entries that were written together then do not fall due together.
   */
  jitter(share: number): CacheBuilder<K, V> {
    return withPlain(this, 'jitter', share);
  }

  /** Runs `cleanUp()` on a timer, so that an idle cache still reports and frees what expires. */
  cleanUpEvery(interval: Duration): CacheBuilder<K, V>;
  cleanUpEvery(interval: Duration, unit?: unknown): CacheBuilder<K, V> {
    return withQuantity(this, 'cleanUpEveryMs', interval, unit);
  }

  /** A load that takes longer is aborted, and its waiters get `LOAD_TIMEOUT`. */
  loadTimeout(duration: Duration): CacheBuilder<K, V>;
  loadTimeout(duration: Duration, unit?: unknown): CacheBuilder<K, V> {
    return withQuantity(this, 'loadTimeoutMs', duration, unit);
  }

  /**
   * Gathers the misses and reloads of `get`, from all threads, into calls of `loadAll`. A batch
   * starts when it has `maxSize` keys (default 1,000), or `maxDelay` (default 1 ms) after its first.
   */
  batchLoads(options?: {
    maxSize?: number | undefined;
    maxDelay?: Duration | undefined;
  }): CacheBuilder<K, V> {
    return withDetails(withPlain(this, 'batchLoads', true), 'batchLoads', options, {
      maxSize: 'batchMaxSize',
      maxDelay: 'batchMaxDelayMs',
    });
  }

  /** How many threads can write at once: the segments, rounded up to a power of two. Default 4. */
  concurrencyLevel(segments: number): CacheBuilder<K, V> {
    return withPlain(this, 'concurrencyLevel', segments);
  }

  /** Room for `count` entries before the first resize. */
  initialCapacity(count: number): CacheBuilder<K, V> {
    return withPlain(this, 'initialCapacity', count);
  }

  /** Hears of each removal, on the thread whose call caused it, before that call returns. */
  removalListener(listener: RemovalListener<K, V>): CacheBuilder<K, V>;
  /** The same, taking the cache's types from `listener`. */
  removalListener<Key extends K, Value extends V>(
    listener: RemovalListener<Key, Value>,
  ): CacheBuilder<Key, Value>;
  removalListener(listener: unknown): CacheBuilder<K, V> {
    return withThread(this, 'removalListener', listener);
  }

  /**
   * Gets the errors that have no caller to throw to, such as a failed reload or a throwing
   * listener. By default they become process warnings.
   */
  onError(handler: (error: unknown, key: K | undefined) => void): CacheBuilder<K, V>;
  /** The same, taking the cache's types from `handler`. */
  onError<Key extends K>(
    handler: (error: unknown, key: Key | undefined) => void,
  ): CacheBuilder<Key, V>;
  onError(handler: unknown): CacheBuilder<K, V> {
    return withThread(this, 'onError', handler);
  }

  /** Turns `stats()` on. */
  recordStats(): CacheBuilder<K, V>;
  recordStats(value?: unknown): CacheBuilder<K, V> {
    return withFlag(this, 'recordStats', value);
  }

  /** The clock, in milliseconds. For tests, `threadcache/testing` has a `FakeTicker`. */
  ticker(ticker: Ticker): CacheBuilder<K, V> {
    return withThread(this, 'ticker', ticker);
  }

  /**
   * Building this name again, on any thread of the process, joins the same memory.
   *
   * @param options `replace` is for hot reload: if the cache of this name has other options, the
   * name goes to a new, empty cache, in place of `CONFIG_MISMATCH`.
   */
  shared(name: string, options?: { replace?: boolean | undefined }): CacheBuilder<K, V> {
    const builder = withPlain(this, 'sharedName', name);
    return withDetails(builder, 'shared', options, { replace: 'sharedReplace' });
  }

  /**
   * Runs loads on a pool of worker threads, each of which imports `moduleUrl`. Needs `shared`.
   *
   * @param moduleUrl The module that builds this cache: `import.meta.url` or `__filename`. It
   * cannot be the process's entry module.
   * @param options `threads` is the most threads, by default the available cores less one. `0`
   * loads on the caller, for tests. `maxQueue` is the most loads that wait for a thread: one more
   * is `OVERLOADED`.
   */
  loaderPool(
    moduleUrl: string | URL,
    options?: { threads?: number | undefined; maxQueue?: number | undefined },
  ): CacheBuilder<K, V> {
    const builder = withPlain(this, 'poolModuleUrl', moduleUrl);
    return withDetails(builder, 'loaderPool', options, {
      threads: 'poolThreads',
      maxQueue: 'poolMaxQueue',
    });
  }

  /** Reads in one thread share a deeply frozen copy of a value, which skips decoding. */
  frozenValues(): CacheBuilder<K, V>;
  frozenValues(value?: unknown): CacheBuilder<K, V> {
    return withFlag(this, 'frozenValues', value);
  }

  /**
   * The classes whose instances may be stored: `{ User }`. One with `#private` fields is given as
   * `{ Money: { class: Money, encode, decode } }`.
   */
  classes(classes: Classes): CacheBuilder<K, V> {
    return withThread(this, 'classes', classes);
  }

  /** Replaces the encoding of values, to and from `Uint8Array`. */
  codec<Value extends V = V>(codec: Codec<Value>): CacheBuilder<K, Value> {
    return withThread(this, 'codec', codec);
  }

  /** Keys are objects compared by identity, and an entry is collected with its key. One thread only. */
  weakKeys(): CacheBuilder<K, V>;
  weakKeys(value?: unknown): CacheBuilder<K, V> {
    return withFlag(this, 'weakKeys', value);
  }

  /** A read returns the very object, and an entry is collected with it. One thread only. */
  weakValues(): CacheBuilder<K, V>;
  weakValues(value?: unknown): CacheBuilder<K, V> {
    return withFlag(this, 'weakValues', value);
  }

  /** The cache gives up its coldest entries rather than outgrow the process's memory. */
  softValues(): CacheBuilder<K, V>;
  softValues(value?: unknown): CacheBuilder<K, V> {
    return withFlag(this, 'softValues', value);
  }

  /** The options that are plain data. Functions, the ticker, classes and the codec are left out. */
  toSpec(): CacheBuilderSpec {
    return CacheBuilderSpec.parse(formatSpec(optionsOf(this).plain));
  }

  /** A cache that has no loader of its own. */
  build<Key extends K = K, Value extends V = V>(): Cache<Key, Value>;
  /** A cache that loads what is absent. Its types are inferred from the loader. */
  build<Key extends K = K, Value = unknown>(
    this: CacheBuilder<K, unknown>,
    loader: LoadFunction<Key, Value> | Loader<Key, Value>,
  ): LoadingCache<Key, Value>;
  /** A cache that loads what is absent, with a function or with `{ load, loadAll?, reload? }`. */
  build(loader: LoadFunction<K, V> | Loader<K, V>): LoadingCache<K, V>;
  /** The same, taking the type of the keys from the loader. */
  build<Key extends K>(loader: LoadFunction<Key, V> | Loader<Key, V>): LoadingCache<Key, V>;
  build(loadOrLoader?: unknown): Cache<K, V> {
    const options = optionsOf<K, V>(this);
    const loader = loadOrLoader === undefined ? undefined : toLoader<K, V>(loadOrLoader);
    checkComplete(options, loader);
    return openCache(options, loader);
  }
}

/** Whether `value` is a builder, from any copy of the package. */
export function isBuilder(value: unknown): value is CacheBuilder {
  return typeof value === 'object' && value !== null && OPTIONS in value;
}

/** What a builder has collected. Builders share these objects, so never change them. */
export function optionsOf<K, V>(builder: CacheBuilder<K, V>): CacheOptions<K, V> {
  return (builder as unknown as { [OPTIONS]: CacheOptions<K, V> })[OPTIONS];
}

/** A builder of options that are already checked, for an integration that adapts a user's. */
export function builderOf<K, V>(options: CacheOptions<K, V>): CacheBuilder<K, V> {
  return construct(options);
}

function withPlain<K, V>(
  builder: CacheBuilder<K, V>,
  field: PlainField,
  value: unknown,
): CacheBuilder<K, V> {
  return construct(withPlainOption(optionsOf(builder), field, value));
}

/** Adds the options object of `method`, each of whose properties is a plain option of its own. */
function withDetails<K, V>(
  builder: CacheBuilder<K, V>,
  method: string,
  details: Record<string, unknown> | undefined,
  fields: Record<string, PlainField>,
): CacheBuilder<K, V> {
  requireOptions(details, Object.keys(fields), method);
  let options = optionsOf(builder);
  for (const [name, field] of Object.entries(fields)) {
    const value = details?.[name];
    const isFlag = PLAIN_OPTIONS[field].kind === 'flag';
    if (value === undefined || (isFlag && value === false)) continue;
    if (isFlag && value !== true) {
      throw invalidOption(`${name}, of ${method}, must be a boolean, not ${brief(value)}.`);
    }
    options = withPlainOption(options, field, value, `${method}'s ${name}`);
  }
  return construct(options);
}

/** A second argument that is no options object was meant as a unit. */
function unitIn(options: unknown): unknown {
  return typeof options === 'object' ? undefined : options;
}

/** The function that is added may narrow the builder's types. */
function withThread<K, V, Key, Value>(
  builder: CacheBuilder<K, V>,
  field: ThreadField,
  value: unknown,
): CacheBuilder<Key, Value> {
  const options: unknown = withThreadOption(optionsOf(builder), field, value);
  return construct(options as CacheOptions<Key, Value>);
}

/** Java's `expireAfterWrite(10, MINUTES)` must not pass for ten milliseconds. */
function withQuantity<K, V>(
  builder: CacheBuilder<K, V>,
  field: PlainField,
  amount: unknown,
  unit: unknown,
): CacheBuilder<K, V> {
  if (unit === undefined) return withPlain(builder, field, amount);
  const { name, kind } = PLAIN_OPTIONS[field];
  throw invalidOption(
    `${name} takes no unit as a second argument, but was given ${brief(unit)}. Put the unit in the text: ${name}('${kind === 'bytes' ? '256MB' : '10m'}').`,
  );
}

/** `recordStats(false)` must not turn statistics on. */
function withFlag<K, V>(
  builder: CacheBuilder<K, V>,
  field: PlainField,
  value: unknown,
): CacheBuilder<K, V> {
  if (value === undefined || value === true) return withPlain(builder, field, true);
  throw invalidOption(
    `${field} takes no argument, but was given ${brief(value)}. To turn it off, leave the call out.`,
  );
}
