/** Checks on what is passed to a cache's methods. */
import { type LoadTerms, USUAL_TERMS, type WriteTerms } from '../loading/terms.js';
import type { LoadFunction } from '../loading/types.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { parseDuration } from '../support/units.js';
import {
  invalidOption,
  isIterableObject,
  requireFunction,
  requireOptions,
} from '../support/validation.js';
import { entryTags } from './tags/check-tags.js';
import type { GetOptions } from './types.js';

const CALL_OPTIONS = ['ttl', 'tags', 'signal'];

/** The keys of a bulk call. A string is iterable too, but is surely a mistake. */
export function toKeyList<K>(keys: Iterable<K>, method: string): K[] {
  if (isIterableObject(keys)) return [...keys];
  throw new CacheError(
    'INVALID_KEY',
    `${method} takes an array or another iterable of keys, not ${brief(keys)}. For one key, pass [key].`,
  );
}

export function toPairList<K, V>(entries: Iterable<readonly [K, V]>): (readonly [K, V])[] {
  const pairs = isIterableObject(entries) ? [...entries] : undefined;
  if (pairs?.every((pair) => Array.isArray(pair) && pair.length === 2)) return pairs;
  throw new CacheError(
    'INVALID_VALUE',
    `putAll takes a Map or another iterable of [key, value] pairs, not ${brief(entries)}. For an ` +
      'object, pass Object.entries(object).',
  );
}

function ttlOf(options: GetOptions | undefined): number | undefined {
  if (options === undefined) return undefined;
  const { ttl } = checkedOptions(options);
  return ttl === undefined ? undefined : parseDuration(ttl, 'ttl');
}

export function tagsOf(options: GetOptions | undefined): string[] | undefined {
  return options?.tags === undefined ? undefined : entryTags(options.tags, () => "A call's tags");
}

export function writeTermsOf(options: GetOptions | undefined): WriteTerms {
  return options === undefined ? USUAL_TERMS : { ttlMs: ttlOf(options), tags: tagsOf(options) };
}

/** The caller's signal. Throws its reason if it has already fired. */
export function signalOf(options: GetOptions | undefined): AbortSignal | undefined {
  const signal = options === undefined ? undefined : checkedOptions(options).signal;
  if (signal === undefined) return undefined;
  if (typeof signal?.addEventListener !== 'function') {
    throw invalidOption(
      `signal must be an AbortSignal, such as controller.signal, not ${brief(signal)}.`,
    );
  }
  if (signal.aborted) throw signal.reason;
  return signal;
}

export function termsOf<K, V>(
  load: LoadFunction<K, V> | undefined,
  options: GetOptions | undefined,
): LoadTerms<K, V> {
  if (load !== undefined) requireFunction(load, 'load');
  return { load, ttlMs: ttlOf(options), tags: tagsOf(options) };
}

/** A misspelt `ttl` would leave an entry for ever, so unknown names are refused. */
function checkedOptions(options: GetOptions): GetOptions {
  requireOptions(options, CALL_OPTIONS, 'this call');
  return options;
}
