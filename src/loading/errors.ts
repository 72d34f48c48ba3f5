/** The ways a load fails that are not its loader's doing. */
import { decodeError } from '../codec/errors.js';
import type { Classes } from '../codec/types.js';
import { OutOfMemory } from '../memory/backing.js';
import { type LoadResult, Outcome } from './claims/claim-records.js';
import { brief, reasonOf } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { poolThread } from './pool/pool-thread.js';

export function closedError(): CacheError {
  return new CacheError('CLOSED', 'This cache object is closed. Build or attach another.');
}

export function noLoader(key: unknown): CacheError {
  return new CacheError(
    'NO_LOADER',
    `Key ${brief(key)} is absent, and no live thread has a loader for this cache. Pass a function ` +
      'to get(key, load), or a loader to build() or attach().',
  );
}

export function noValue(key: unknown, isBulk: boolean): CacheError {
  const what = isBulk ? 'loadAll gave no value' : 'The loader returned undefined';
  return new CacheError(
    'NO_VALUE',
    `${what} for key ${brief(key)}. Return null to cache "not found", or throw to cache nothing.`,
  );
}

export function notPairs(result: unknown): CacheError {
  return new CacheError(
    'NO_VALUE',
    `loadAll returned ${brief(result)}. Return a Map, or an iterable of [key, value] pairs.`,
  );
}

export function timedOut(key: unknown, timeoutMs: number | undefined): CacheError {
  return new CacheError(
    'LOAD_TIMEOUT',
    `Loading key ${brief(key)} took longer than ${timeoutMs} ms. Make the loader faster, or raise ` +
      'loadTimeout.',
  );
}

export function overloaded(key: unknown, maxQueue: number): CacheError {
  return new CacheError(
    'OVERLOADED',
    `Key ${brief(key)} was not loaded: the loader pool's queue is at its maxQueue of ${maxQueue}. ` +
      'Try again later, or raise maxQueue or threads.',
  );
}

/** `cause` is the thread's uncaught error, or one that gives its exit code or its lack of memory. */
export function poolThreadDied(cause: unknown): CacheError {
  return new CacheError(
    'LOADER_DIED',
    `Two pool threads in a row ended while loading this key, the second with: ${reasonOf(cause)}. ` +
      'Keep the loader from exiting, running out of memory or leaving an error uncaught.',
    { cause },
  );
}

export function recursiveLoad(key: unknown): CacheError {
  return new CacheError(
    'RECURSIVE_LOAD',
    `The load of key ${brief(key)} needs its own result, directly or through other keys. Break ` +
      'the cycle in the loader.',
  );
}

export function wouldBlock(key: unknown): CacheError {
  const remedy = poolThread.isPoolThread
    ? 'On a pool thread, as here, use "await get()" or a synchronous loader.'
    : 'Use "await get()" or a synchronous loader, or give a loaderPool a loader that is declared async.';
  return new CacheError(
    'WOULD_BLOCK',
    `getSync(${brief(key)}) would wait for ever: the value depends on the event loop of this ` +
      `thread, or of one that is waiting for it. ${remedy}`,
  );
}

export function isWouldBlock(error: unknown): boolean {
  return error instanceof CacheError && error.code === 'WOULD_BLOCK';
}

/** The error that a waiter throws for another thread's failed load. */
export function errorOf(
  { outcome, payload }: LoadResult,
  key: unknown,
  timeoutMs: number | undefined,
  classes: Classes | undefined,
): unknown {
  if (payload) return decodeError(payload, classes);
  if (outcome === Outcome.TIMED_OUT) return timedOut(key, timeoutMs);
  if (outcome === Outcome.OUT_OF_MEMORY) return new OutOfMemory('a loaded value does not fit');
  return new CacheError(
    'LOADER_DIED',
    `Two threads in a row ended while loading key ${brief(key)}. Check whether the loader exits, ` +
      'runs out of memory or leaves an error uncaught.',
  );
}
