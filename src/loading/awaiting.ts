/** A caller's asynchronous wait. Once the caller has left, nothing that it waited for refers to it. */
import type { Ending, Flight } from './flight.js';
import { callerDone, callerWaiting } from './waiting/heartbeat.js';

/** What ties a caller to the loads that it waits for, and is undone when it leaves. */
export type Ties = ({ unlink(): void } | undefined)[];

/** One listener serves all of a signal's callers: each `addEventListener` scans those before it. */
interface Audience {
  callers: Set<(reason: unknown) => void>;
  listener: () => void;
}

const audiences = new WeakMap<AbortSignal, Audience>();

/** Resolves as the flight ends, unless the ties have been undone by then. */
export function endOf<K, V>(flight: Flight<K, V>, ties: Ties): Promise<Ending<V>> {
  return new Promise((resolve) => {
    flight.onEnd(resolve);
    ties.push({ unlink: () => flight.offEnd(resolve) });
  });
}

/** `awaitAlive`, for one flight. */
export function awaitEnd<K, V>(
  flight: Flight<K, V>,
  signal: AbortSignal | undefined,
  ...ties: Ties
): Promise<Ending<V>> {
  return awaitAlive(endOf(flight, ties), signal, ties);
}

/** Keeps the thread alive, and `ties` in place, until `promise` settles or the signal fires. */
export function awaitAlive<T>(
  promise: Promise<T>,
  signal: AbortSignal | undefined,
  ties: Ties,
): Promise<T> {
  return new Promise((resolve, reject) => {
    let isWaiting = true;
    const leave = (): void => {
      if (!isWaiting) return;
      isWaiting = false;
      callerDone();
      for (const tie of ties) tie?.unlink();
    };
    const fail = (error: unknown): void => {
      leave();
      reject(error);
    };
    callerWaiting();
    promise.then((value) => {
      leave();
      resolve(value);
    }, fail);
    if (signal?.aborted) fail(signal.reason);
    else if (signal) ties.push({ unlink: onAbort(signal, fail) });
  });
}

/** Returns a function that takes `fail` off the signal again. */
function onAbort(signal: AbortSignal, fail: (reason: unknown) => void): () => void {
  const { callers, listener } = audiences.get(signal) ?? addAudience(signal);
  if (callers.size === 0) signal.addEventListener('abort', listener);
  callers.add(fail);
  return (): void => {
    callers.delete(fail);
    if (callers.size === 0) signal.removeEventListener('abort', listener);
  };
}

function addAudience(signal: AbortSignal): Audience {
  const callers: Audience['callers'] = new Set();
  const audience = { callers, listener: () => callers.forEach((fail) => fail(signal.reason)) };
  audiences.set(signal, audience);
  return audience;
}
