/**
 * On a builder, a memoized function becomes the loader of a cache of its own. A pool thread or a
 * refresh has only the key, so the key is the whole call: `[name, ...args]`.
 *
 * Several named functions may use one `shared` name, and then any of their cache objects may be
 * the one that a pool thread loads with. So each loader finds its function by the name in the key.
 */

import { types } from 'node:util';
import { invalidOption } from '../../support/validation.js';
import { builderOf } from '../../builder/builder.js';
import type { CacheOptions } from '../../cache/options.js';
import type { LoadingCache } from '../../cache/types.js';
import { copyKey } from '../../codec/keys/key-copy.js';
import { tagResult } from '../../loading/context.js';
import type { LoadContext, LoadFunction } from '../../loading/types.js';
import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { isOpen } from '../is-open.js';
import { seeingResults, toStored } from './results.js';

/** The name in the keys of a function that was given none. */
export const UNNAMED = '';

export type AnyFunction = (...args: unknown[]) => unknown;
export type OwnCache = LoadingCache<unknown[], unknown>;

/** A function to memoize, with its checked options. */
export interface Memo {
  fn: AnyFunction;
  name: string;
  ttlMs: number | undefined;
  customKey: AnyFunction | undefined;
  tagsOf: ((args: unknown[]) => string[]) | undefined;
}

/** This thread's memoized functions, by shared name and then by their own. */
const sharedMemos = new Map<string, Map<string, Memo & { cache: OwnCache }>>();

/** Builds the cache of `memo`. With a custom key it has no loader: each call brings its own. */
export function buildOwnCache(options: CacheOptions<unknown, unknown>, memo: Memo): OwnCache {
  refuseWhatCannotWork(options, memo);
  const { sharedName } = options.plain;
  const builder = builderOf(adapt(options, memo));
  const cache = memo.customKey
    ? (builder.build() as OwnCache)
    : builder.build(loaderOf(memo, sharedName));
  if (sharedName !== undefined) {
    const siblings = sharedMemos.get(sharedName) ?? new Map();
    sharedMemos.set(sharedName, siblings.set(memo.name, { ...memo, cache }));
  }
  return cache;
}

function loaderOf(memo: Memo, sharedName: string | undefined): LoadFunction<unknown[], unknown> {
  const load = (key: unknown[], context: LoadContext): unknown => {
    const [name, ...args] = key;
    const { fn, tagsOf } = name === memo.name ? memo : siblingNamed(sharedName, name);
    // A copy of the key, since the function may change its arguments.
    if (tagsOf) tagResult(context, copyKey(key), tagsOf(args));
    return toStored(fn(...args));
  };
  // `getSync` leaves a load to the pool only if the loader is declared async.
  return types.isAsyncFunction(memo.fn) ? async (key, context) => load(key, context) : load;
}

function adapt(
  options: CacheOptions<unknown, unknown>,
  { ttlMs }: Memo,
): CacheOptions<unknown, unknown> {
  const thread = seeingResults(options.thread);
  if (ttlMs === undefined) return { plain: options.plain, thread };
  // As on a single write, the ttl overrides both of the builder's ways to set a lifetime.
  delete thread.expireAfter;
  return { plain: { ...options.plain, expireAfterWriteMs: ttlMs }, thread };
}

function siblingNamed(sharedName: string | undefined, name: unknown): Memo {
  const sibling = sharedMemos.get(sharedName ?? '')?.get(name as string);
  if (sibling) return sibling;
  throw new CacheError(
    'NO_LOADER',
    `This thread has memoized no function named ${brief(name)} on this cache. A key is [name, ...args], and functions that share a loader pool must be memoized in the pool's module.`,
  );
}

function refuseWhatCannotWork({ plain }: CacheOptions<unknown, unknown>, memo: Memo): void {
  if (plain.weakKeys) {
    throw invalidOption(
      'A memoized function cannot use weakKeys: each call makes a new key, so none would be found again. Remove weakKeys.',
    );
  }
  if (plain.batchLoads) {
    throw invalidOption(
      'A memoized function cannot use batchLoads: it computes one result at a time. Remove batchLoads, or build a cache with { load, loadAll }.',
    );
  }
  if (memo.customKey && plain.poolModuleUrl !== undefined) {
    throw invalidOption(
      'A custom key cannot be combined with loaderPool: a pool thread gets only the key, and could not recover the arguments. Remove key, and pass the function only what identifies its result.',
    );
  }
  if (memo.customKey && plain.refreshAfterWriteMs !== undefined) {
    throw invalidOption(
      'A custom key cannot be combined with refreshAfterWrite: a refresh has only the key, and could not recover the arguments. Remove key, or use ttl in place of the refresh.',
    );
  }
  const other = sharedMemos.get(plain.sharedName ?? '')?.get(UNNAMED);
  if (memo.name !== UNNAMED || !other || isSameFunction(other.fn, memo.fn)) return;
  if (isOpen(other.cache)) {
    throw invalidOption(
      `Another function is already memoized on shared(${brief(plain.sharedName)}), and the two would get each other's results. Give each a name, or a shared name of its own.`,
    );
  }
}

/** The same source again is a module that was evaluated twice. A bound function shows no source. */
function isSameFunction(a: AnyFunction, b: AnyFunction): boolean {
  return a === b || (String(a) === String(b) && !String(a).endsWith('{ [native code] }'));
}
