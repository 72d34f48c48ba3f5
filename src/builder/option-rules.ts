/**
 * The checks on options. A bad value, and an option that cannot go with an earlier one, fail the
 * builder's call that brought it. What is still missing can only be known at `build()`.
 */

import { checkClasses } from '../codec/classes.js';
import type { Loader } from '../loading/types.js';
import { brief } from '../support/brief.js';
import { MAX_TIMER_MS } from '../support/limits.js';
import { parseByteSize, parseDuration } from '../support/units.js';
import {
  hasMethods,
  invalidOption,
  LARGEST_COUNT,
  requireCount,
  requireFunction,
  requireMethods,
  requireName,
  requireOptions,
} from '../support/validation.js';
import type { CacheOptions, ThreadOptions } from '../cache/options.js';
import type { PlainOptions } from '../sharing/settings.js';
import { checkPoolModule, toModuleUrl } from './pool-module.js';

export type PlainField = keyof PlainOptions;
export type ThreadField = keyof ThreadOptions<unknown, unknown>;
type Field = PlainField | ThreadField;

/** What kind of value a plain option has, which decides how a spec writes it. */
export type OptionKind = 'count' | 'bytes' | 'duration' | 'share' | 'word' | 'text' | 'flag';

interface PlainOption<Value> {
  /** Its key in a spec, and its name in messages. */
  name: string;
  kind: OptionKind;
  /** Returns the value in base units, or throws `INVALID_OPTION`. */
  check(value: unknown, what: string): Value;
}

/** Every plain option, in the order that a spec lists them. */
export const PLAIN_OPTIONS: { [F in PlainField]-?: PlainOption<NonNullable<PlainOptions[F]>> } = {
  maximumSize: { name: 'maximumSize', kind: 'count', check: checkLimit },
  maximumWeight: { name: 'maximumWeight', kind: 'count', check: checkLimit },
  maximumBytes: { name: 'maximumBytes', kind: 'bytes', check: checkByteLimit },
  evictionPolicy: { name: 'evictionPolicy', kind: 'word', check: checkPolicy },
  expireAfterWriteMs: { name: 'expireAfterWrite', kind: 'duration', check: parseDuration },
  expireAfterAccessMs: { name: 'expireAfterAccess', kind: 'duration', check: parseDuration },
  refreshAfterWriteMs: { name: 'refreshAfterWrite', kind: 'duration', check: checkInterval },
  eagerRefresh: flag('eagerRefresh'),
  staleIfErrorMs: { name: 'staleIfError', kind: 'duration', check: parseDuration },
  staleIfErrorTimeoutMs: { name: 'staleIfErrorTimeout', kind: 'duration', check: checkDelay },
  jitter: { name: 'jitter', kind: 'share', check: checkShare },
  cleanUpEveryMs: { name: 'cleanUpEvery', kind: 'duration', check: checkInterval },
  loadTimeoutMs: { name: 'loadTimeout', kind: 'duration', check: checkInterval },
  batchLoads: flag('batchLoads'),
  batchMaxSize: { name: 'batchMaxSize', kind: 'count', check: checkPositiveCount },
  batchMaxDelayMs: { name: 'batchMaxDelay', kind: 'duration', check: checkDelay },
  concurrencyLevel: { name: 'concurrencyLevel', kind: 'count', check: checkPositiveCount },
  initialCapacity: { name: 'initialCapacity', kind: 'count', check: requireCount },
  recordStats: flag('recordStats'),
  frozenValues: flag('frozenValues'),
  weakKeys: flag('weakKeys'),
  weakValues: flag('weakValues'),
  softValues: flag('softValues'),
  sharedName: { name: 'shared', kind: 'text', check: requireName },
  sharedReplace: flag('sharedReplace'),
  poolModuleUrl: { name: 'loaderPool', kind: 'text', check: toModuleUrl },
  poolThreads: { name: 'loaderPoolThreads', kind: 'count', check: requireCount },
  poolMaxQueue: { name: 'loaderPoolMaxQueue', kind: 'count', check: checkLimit },
};

const THREAD_CHECKS: Record<ThreadField, (value: unknown, what: string) => void> = {
  weigher: requireFunction,
  expireAfter: requireFunction,
  tags: requireFunction,
  removalListener: requireFunction,
  onError: requireFunction,
  ticker: (value, what) => requireMethods(value, ['read'], what),
  classes: checkClasses,
  codec: (value, what) => requireMethods(value, ['encode', 'decode'], what),
};

const ATTACH_OPTIONS = ['loader', ...Object.keys(THREAD_CHECKS)];

const IDENTITY_IS_LOCAL = "An object's identity cannot cross threads.";
const NEVER_COPIED = 'weakValues returns the very object that was stored, never a copy.';

const CONFLICTS: readonly (readonly [Field, Field, reason: string])[] = [
  ['maximumSize', 'maximumWeight', 'A cache limits either the count or the weight.'],
  ['maximumSize', 'weigher', 'A weigher goes with maximumWeight.'],
  ['expireAfter', 'expireAfterWriteMs', 'Each sets the lifetime of a write.'],
  ['weakValues', 'softValues', 'A value is held in one way.'],
  ['weakValues', 'frozenValues', NEVER_COPIED],
  ['weakValues', 'codec', NEVER_COPIED],
  ['weakKeys', 'sharedName', IDENTITY_IS_LOCAL],
  ['weakValues', 'sharedName', IDENTITY_IS_LOCAL],
  ['weakKeys', 'poolModuleUrl', IDENTITY_IS_LOCAL],
  ['weakValues', 'poolModuleUrl', IDENTITY_IS_LOCAL],
];

/** A copy of `options` with one more plain option, checked. */
export function withPlainOption<K, V>(
  options: CacheOptions<K, V>,
  field: PlainField,
  value: unknown,
  what = PLAIN_OPTIONS[field].name,
): CacheOptions<K, V> {
  const checked = PLAIN_OPTIONS[field].check(value, what);
  requireRoomFor(options, field);
  return { plain: { ...options.plain, [field]: checked }, thread: options.thread };
}

/** A copy of `options` with one more of the options that each thread brings, checked. */
export function withThreadOption<K, V>(
  options: CacheOptions<K, V>,
  field: ThreadField,
  value: unknown,
): CacheOptions<K, V> {
  THREAD_CHECKS[field](value, field);
  requireRoomFor(options, field);
  return { plain: options.plain, thread: { ...options.thread, [field]: value } };
}

/** Throws `INVALID_OPTION` if an option lacks something that it needs. */
export function checkComplete<K, V>(
  { plain, thread }: CacheOptions<K, V>,
  loader: Loader<K, V> | undefined,
): void {
  if (plain.maximumWeight !== undefined && !thread.weigher) {
    throw invalidOption('maximumWeight needs a weigher. Add weigher((key, value) => weight).');
  }
  if (thread.weigher && plain.maximumWeight === undefined) {
    throw invalidOption('weigher needs a limit. Add maximumWeight(total).');
  }
  if (plain.poolModuleUrl !== undefined && plain.sharedName === undefined) {
    throw invalidOption('loaderPool needs a name to find the cache by. Add shared(name).');
  }
  for (const field of ['refreshAfterWriteMs', 'poolModuleUrl'] as const) {
    if (field in plain && !loader) {
      throw invalidOption(`${nameOf(field)} needs a loader. Pass one to build(load).`);
    }
  }
  if (plain.batchLoads && !loader?.loadAll) {
    throw invalidOption('batchLoads needs a loadAll to call. Pass build({ load, loadAll }).');
  }
  if (plain.poolModuleUrl !== undefined && plain.poolThreads !== 0) {
    checkPoolModule(plain.poolModuleUrl);
  }
}

/** Throws `INVALID_OPTION` unless `options` are absent, or well-formed options of `attach`. */
export function checkAttachOptions(options: unknown): void {
  requireOptions(options, ATTACH_OPTIONS, 'attach');
  for (const [field, value] of Object.entries(options ?? {})) {
    if (value === undefined) continue;
    if (field === 'loader') toLoader(value);
    else THREAD_CHECKS[field as ThreadField](value, field);
  }
}

/** A loader, from either a function or an object with `load`. */
export function toLoader<K, V>(loadOrLoader: unknown): Loader<K, V> {
  if (hasMethods(loadOrLoader, ['load'])) {
    const loader = loadOrLoader as Loader<K, V>;
    if (loader.loadAll !== undefined) requireFunction(loader.loadAll, "A loader's loadAll");
    if (loader.reload !== undefined) requireFunction(loader.reload, "A loader's reload");
    return loader;
  }
  if (typeof loadOrLoader !== 'function') {
    throw invalidOption(
      `A loader must be a function, or an object with load(key), not ${brief(loadOrLoader)}.`,
    );
  }
  if (hasMethods(loadOrLoader.prototype, ['load'])) {
    throw invalidOption(`The loader is a class. Pass an instance: new ${loadOrLoader.name}().`);
  }
  return { load: loadOrLoader as Loader<K, V>['load'] };
}

function requireRoomFor<K, V>({ plain, thread }: CacheOptions<K, V>, field: Field): void {
  const isSet = (other: Field): boolean => other === field || other in plain || other in thread;
  if (field in plain || field in thread) {
    throw invalidOption(`${nameOf(field)} is already set. Set each option once.`);
  }
  for (const [first, second, reason] of CONFLICTS) {
    if (isSet(first) && isSet(second)) {
      throw invalidOption(
        `${nameOf(first)} cannot be combined with ${nameOf(second)}. ${reason} Remove one of them.`,
      );
    }
  }
}

function nameOf(field: Field): string {
  return field in PLAIN_OPTIONS ? PLAIN_OPTIONS[field as PlainField].name : field;
}

function flag(name: string): PlainOption<true> {
  return { name, kind: 'flag', check: () => true };
}

/** `Infinity` becomes the largest count, which no cache reaches, so that limits are all finite. */
function checkLimit(value: unknown, what: string): number {
  return value === Infinity ? LARGEST_COUNT : requireCount(value, what);
}

function checkByteLimit(value: unknown, what: string): number {
  return Math.min(value === Infinity ? Infinity : parseByteSize(value, what), LARGEST_COUNT);
}

function checkPositiveCount(value: unknown, what: string): number {
  return requireCount(value, what, 1);
}

function checkInterval(value: unknown, what: string): number {
  const intervalMs = parseDuration(value, what);
  if (intervalMs > 0) return intervalMs;
  throw invalidOption(`${what} must be longer than zero. To turn it off, leave the option out.`);
}

function checkDelay(value: unknown, what: string): number {
  const delayMs = parseDuration(value, what);
  if (delayMs <= MAX_TIMER_MS) return delayMs;
  throw invalidOption(`${what} must be under 24 days, not ${brief(value)}. Try '100ms'.`);
}

function checkShare(value: unknown, what: string): number {
  // Adding zero turns -0 into 0.
  if (typeof value === 'number' && value >= 0 && value <= 1) return value + 0;
  throw invalidOption(
    `${what} must be a number from 0 to 1, such as 0.1 for 10%, not ${brief(value)}.`,
  );
}

function checkPolicy(value: unknown, what: string): 'adaptive' | 'lru' | 'cost' {
  if (value === 'adaptive' || value === 'lru' || value === 'cost') return value;
  throw invalidOption(`${what} must be 'adaptive', 'lru' or 'cost', not ${brief(value)}.`);
}
