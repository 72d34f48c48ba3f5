import { isDeepStrictEqual } from 'node:util';
import {
  hasMethods,
  invalidOption,
  requireFunction,
  requireName,
  requireOptions,
} from '../../support/validation.js';
import { type CacheBuilder, isBuilder, optionsOf } from '../../builder/builder.js';
import { Facade } from '../../cache/facade.js';
import { CallName } from '../../cache/reads/call-keys.js';
import { hasInternals, internalsOf } from '../../cache/internals.js';
import { entryTags } from '../../cache/tags/check-tags.js';
import type { LoadingCache, WriteOptions } from '../../cache/types.js';
import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { parseDuration } from '../../support/units.js';
import { type AnyFunction, buildOwnCache, type Memo, UNNAMED } from './own-cache.js';
import { fromStored, toStored } from './results.js';
import type {
  Memoized,
  MemoizeOptions,
  MemoizeSyncTarget,
  MemoizeTarget,
  TryResult,
} from './types.js';

/**
 * An async function that runs `fn` once per set of arguments, with a cache of its own. With
 * `shared` that is once in the whole process, and with `loaderPool` it is off the event loop.
 *
 * @example
 * const primes = memoize(builder.shared('primes').loaderPool(import.meta.url), countPrimes);
 */
export function memoize<Args extends unknown[], Result, K, V>(
  builder: CacheBuilder<K, V>,
  fn: (...args: Args) => Result,
  options?: NoInfer<MemoizeOptions<Args>>,
): Memoized<Args, Promise<Awaited<Result>>, LoadingCache<unknown[], unknown>>;
/**
 * An async function that runs `fn` once per set of arguments, and keeps the results in `cache`,
 * which any number of functions can share.
 *
 * @example
 * const price = memoize(cache, fetchPrice, { name: 'price', ttl: '10s' });
 */
export function memoize<Args extends unknown[], Result, Target extends MemoizeTarget>(
  cache: Target,
  fn: (...args: Args) => Result,
  options: NoInfer<MemoizeOptions<Args>> & { name: string },
): Memoized<Args, Promise<Awaited<Result>>, Target>;
export function memoize(target: unknown, fn: unknown, options?: unknown): unknown {
  const { lookUp, members } = bind('memoize', 'get', target, fn, options);
  return Object.assign(async (...args: unknown[]) => fromStored(await lookUp(args)), members);
}

/** Like `memoize`, but the function is synchronous: it blocks while another thread computes. */
export function memoizeSync<Args extends unknown[], Result, K, V>(
  builder: CacheBuilder<K, V>,
  fn: (...args: Args) => Result,
  options?: NoInfer<MemoizeOptions<Args>>,
): Memoized<Args, Awaited<Result>, LoadingCache<unknown[], unknown>>;
/** Like `memoize`, but the function is synchronous: it blocks while another thread computes. */
export function memoizeSync<Args extends unknown[], Result, Target extends MemoizeSyncTarget>(
  cache: Target,
  fn: (...args: Args) => Result,
  options: NoInfer<MemoizeOptions<Args>> & { name: string },
): Memoized<Args, Awaited<Result>, Target>;
export function memoizeSync(target: unknown, fn: unknown, options?: unknown): unknown {
  const { lookUp, members } = bind('memoizeSync', 'getSync', target, fn, options);
  return Object.assign((...args: unknown[]) => fromStored(lookUp(args)), members);
}

/** Like `memoizeSync`, but the function returns `{ ok: true, value }` or `{ ok: false, error }`. */
export function memoizeTry<Args extends unknown[], Result, K, V>(
  builder: CacheBuilder<K, V>,
  fn: (...args: Args) => Result,
  options?: NoInfer<MemoizeOptions<Args>>,
): Memoized<Args, TryResult<Awaited<Result>>, LoadingCache<unknown[], unknown>>;
/** Like `memoizeSync`, but the function returns `{ ok: true, value }` or `{ ok: false, error }`. */
export function memoizeTry<Args extends unknown[], Result, Target extends MemoizeSyncTarget>(
  cache: Target,
  fn: (...args: Args) => Result,
  options: NoInfer<MemoizeOptions<Args>> & { name: string },
): Memoized<Args, TryResult<Awaited<Result>>, Target>;
export function memoizeTry(target: unknown, fn: unknown, options?: unknown): unknown {
  const { lookUp, members } = bind('memoizeTry', 'getSync', target, fn, options);
  return Object.assign((...args: unknown[]): TryResult<unknown> => {
    try {
      return { ok: true, value: fromStored(lookUp(args)) };
    } catch (error) {
      return { ok: false, error };
    }
  }, members);
}

type Getter = 'get' | 'getSync';
type Target = MemoizeTarget & MemoizeSyncTarget;

/** What the three modes have in common. */
interface Binding {
  /** The stored value for a call, or with `get` a promise of it. */
  lookUp(args: unknown[]): unknown;
  members: { cache: unknown; invalidate: AnyFunction };
}

function bind(
  caller: string,
  getter: Getter,
  target: unknown,
  fn: unknown,
  options: unknown,
): Binding {
  if (!isBuilder(target) && !hasMethods(target, [getter, 'invalidate'])) {
    throw invalidOption(
      `${caller} takes a builder, or a cache with ${getter}() and invalidate(), and then the function. It was given ${brief(target)} first.`,
    );
  }
  if (refreshesEagerly(target)) {
    throw invalidOption(
      `${caller} cannot use a cache with eager refresh, whose own loader would replace the function's results. Pass a builder with that option, or another cache.`,
    );
  }
  const memo = checkMemo(caller, fn, options, isBuilder(target));
  const { name, customKey, ttlMs } = memo;
  const partsOf = (args: unknown[]): unknown[] =>
    customKey ? [checkCustomKey(customKey(...args), name)] : args;

  const own = isBuilder(target) ? buildOwnCache(optionsOf(target), memo) : undefined;
  const cache = (own ?? target) as Target;
  const invalidate = (...args: unknown[]): unknown => cache.invalidate([name, ...partsOf(args)]);
  const writeOptions: WriteOptions = ttlMs === undefined ? {} : { ttl: ttlMs };
  const { fn: compute, tagsOf } = memo;

  const getOrLoad = (key: unknown[], args: unknown[]): unknown => {
    if (own && !customKey) return own[getter](key);
    // A tiered cache loads later. Its copy of the key stands in if the caller has changed them since.
    const load = (copy?: unknown): unknown => {
      const isCopy = !customKey && copy !== key && Array.isArray(copy) && copy[0] === name;
      return toStored(compute(...(isCopy && !isDeepStrictEqual(copy, key) ? copy.slice(1) : args)));
    };
    return cache[getter](
      key,
      load,
      tagsOf ? { ...writeOptions, tags: tagsOf(args) } : writeOptions,
    );
  };

  const facade = Facade.keepCalls(cache) ? cache : undefined;
  const callName = new CallName(name);
  const lookUp = (args: unknown[]): unknown => {
    const parts = partsOf(args);
    const kept = facade && Facade.keptCall(facade, callName, parts);
    return kept === undefined ? getOrLoad([name, ...parts], args) : kept;
  };
  return { lookUp, members: { cache, invalidate } };
}

function refreshesEagerly(target: unknown): boolean {
  const cache = (target as { local?: unknown }).local ?? target;
  return hasInternals(cache) && !!internalsOf(cache).store.config.eagerRefresh;
}

function checkMemo(caller: string, fn: unknown, options: unknown, hasOwnCache: boolean): Memo {
  requireFunction(fn, caller);
  requireOptions(options, ['name', 'ttl', 'tags', 'key'], caller);
  const { name, ttl, tags, key } = (options ?? {}) as MemoizeOptions<unknown[]>;
  if (name === undefined && !hasOwnCache) {
    throw invalidOption(
      `${caller} needs a name to tell this function's entries from others in the cache, since bundlers rename functions. Pass { name: 'price' }, or a builder in place of the cache.`,
    );
  }
  if (key !== undefined) requireFunction(key, `The key of ${caller}`);
  if (tags !== undefined) requireFunction(tags, `The tags of ${caller}`);
  return {
    fn: fn as AnyFunction,
    name: name === undefined ? UNNAMED : requireName(name, `The name of ${caller}`),
    ttlMs: ttl === undefined ? undefined : parseDuration(ttl, `The ttl of ${caller}`),
    customKey: key,
    tagsOf: tags && ((args) => entryTags(tags(...args), () => `The tags returned to ${caller}`)),
  };
}

/** A key function that forgot its `return` would give every call the first call's result. */
function checkCustomKey(key: unknown, name: string): unknown {
  if (key !== undefined) return key;
  const owner = name === UNNAMED ? 'a memoized function' : brief(name);
  throw new CacheError(
    'INVALID_KEY',
    `The key function of ${owner} returned undefined. Return what identifies the call.`,
  );
}
