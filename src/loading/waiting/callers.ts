/** A caller's asynchronous wait. Once the caller has left, nothing that it waited for refers to it. */
import { AsyncResource } from 'node:async_hooks';
import { clearTimeout } from 'node:timers';
import { backgroundTimeout } from '../../support/no-context.js';
import { recursiveLoad } from '../errors.js';
import type { Caller, Load } from '../load.js';
import type { LoadTerms } from '../terms.js';
import { callerDone, callerWaiting } from './heartbeat.js';
import type { Wait } from './waits.js';

interface Abortable {
  abort(reason: unknown): void;
}

/** One listener serves all of a signal's callers: each `addEventListener` scans those before it. */
const bySignal = new WeakMap<AbortSignal, { callers: Set<Abortable>; listener: () => void }>();

/** It keeps the thread alive until the load ends, the signal fires or it leaves. */
export class AsyncCaller<K, V> implements Caller<K, V> {
  /** Resolves with nothing when the load has ended, or before that with a stale value. */
  readonly done: Promise<V | undefined>;
  readonly context: AsyncResource | undefined;
  private resolve!: (stale: V | undefined) => void;
  private reject!: (error: unknown) => void;
  private timer: NodeJS.Timeout | undefined;
  private hasLeft = false;

  /** `wait` is its edge in the wait graph, if it is a loader. */
  constructor(
    private readonly load: Load<K, V>,
    readonly terms: LoadTerms<K, V>,
    private readonly wait: Wait | undefined,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.done = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
    this.context = load.state === 'waiting' ? new AsyncResource('threadcache') : undefined;
    callerWaiting();
    load.addCaller(this);
    if (wait) wait.onCycle = (): void => this.fail(recursiveLoad(load.key.key));
    if (signal?.aborted) this.abort(signal.reason);
    else if (signal) listen(signal, this);
  }

  wake(stale?: V): void {
    this.leave();
    this.resolve(stale);
  }

  fail(error: unknown): void {
    this.leave();
    this.reject(error);
  }

  abort(reason: unknown): void {
    this.fail(reason);
    this.load.callerAborted(reason);
  }

  /** After `delayMs`, stops waiting if `findStale` has a value. */
  acceptStaleAfter(delayMs: number, findStale: () => V | undefined): void {
    const look = (): void => {
      if (this.hasLeft) return;
      try {
        const stale = findStale();
        if (stale !== undefined) this.wake(stale);
      } catch (error) {
        this.fail(error);
      }
    };
    if (this.hasLeft) return;
    if (delayMs <= 0) void Promise.resolve().then(look);
    else this.timer = backgroundTimeout(look, Math.ceil(delayMs));
  }

  leave(): void {
    if (this.hasLeft) return;
    this.hasLeft = true;
    callerDone();
    if (this.timer) clearTimeout(this.timer);
    if (this.signal) stopListening(this.signal, this);
    this.wait?.unlink();
    if (!this.load.ending) this.load.removeCaller(this);
  }
}

function listen(signal: AbortSignal, caller: Abortable): void {
  let listening = bySignal.get(signal);
  if (!listening) {
    const callers = new Set<Abortable>();
    listening = { callers, listener: () => callers.forEach((each) => each.abort(signal.reason)) };
    bySignal.set(signal, listening);
  }
  if (listening.callers.size === 0) signal.addEventListener('abort', listening.listener);
  listening.callers.add(caller);
}

function stopListening(signal: AbortSignal, caller: Abortable): void {
  const listening = bySignal.get(signal);
  if (!listening?.callers.delete(caller) || listening.callers.size > 0) return;
  signal.removeEventListener('abort', listening.listener);
}
