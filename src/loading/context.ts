/** One call of a loader's function, and the context that it is given. */
import { performance } from 'node:perf_hooks';
import { threadLocal } from '../threads/thread-local.js';
import type { LoadContext } from './types.js';

/** Shared by all copies of the package, since a loader may call a cache of another. */
const calls = threadLocal('loader calls', () => ({
  stack: [] as LoaderCall[],
  bySignal: new WeakMap<AbortSignal, LoaderCall>(),
}));

/** Enough for the library's own frames, and the 40 KiB that the engine wants to compile them. */
const STACK_HEADROOM = new Array<number>(6144).fill(0);

export class LoaderCall {
  readonly context: LoadContext = new Context(this);
  /** Set once its result is no longer wanted: it has been taken, or came too late. */
  isOver = false;
  /** What `limitLifetime` has asked for, on the clock of `performance.now()`. */
  lifetimeLimits: [key: unknown, endMs: number][] | undefined;
  private controller: AbortController | undefined;
  private abortReason: Error | undefined;

  /** `node` gives its node in the wait graph. */
  constructor(readonly node: () => number) {}

  /** The call that a cache is being called from: known by its signal, or by being on the stack. */
  static enclosing(signal?: AbortSignal): LoaderCall | undefined {
    const call = calls.stack.at(-1) ?? (signal && calls.bySignal.get(signal));
    return call?.isOver ? undefined : call;
  }

  /** Runs a listener as no part of the load, if any, whose call of a cache has set it off. */
  static outside<T>(listener: () => T): T {
    if (calls.stack.length === 0) return listener();
    const nobody = new LoaderCall(() => 0);
    nobody.isOver = true;
    return nobody.enter(listener);
  }

  /** How many loaders are on this thread's stack. */
  static depth(): number {
    return calls.stack.length;
  }

  /** Overflows a nearly full stack now, rather than later with a key claimed for good. */
  static checkStackHeadroom(): void {
    Reflect.apply(ignore, null, STACK_HEADROOM);
  }

  /** Made on first use, because a signal costs more than the rest of a load. */
  signal(): AbortSignal {
    if (!this.controller) {
      this.controller = new AbortController();
      calls.bySignal.set(this.controller.signal, this);
      if (this.abortReason) this.controller.abort(this.abortReason);
    }
    return this.controller.signal;
  }

  abort(reason: Error): void {
    this.abortReason = reason;
    this.controller?.abort(reason);
  }

  /** Runs `loader` as this call. */
  enter<T>(loader: () => T): T {
    calls.stack.push(this);
    try {
      return loader();
    } finally {
      calls.stack.pop();
    }
  }
}

class Context implements LoadContext {
  /** An own property, so that `{ ...context }` keeps it. */
  static readonly #signal: PropertyDescriptor = {
    enumerable: true,
    get(this: Context): AbortSignal {
      return this.#call.signal();
    },
  };

  declare readonly signal: AbortSignal;
  readonly #call: LoaderCall;

  constructor(call: LoaderCall) {
    this.#call = call;
    Object.defineProperty(this, 'signal', Context.#signal);
  }

  static callOf(context: LoadContext): LoaderCall | undefined {
    return #call in context ? (context as Context).#call : calls.bySignal.get(context.signal);
  }
}

/** Caps the lifetime of the entry that the load with this context stores for `key`, from now. */
export function limitLifetime<K>(context: LoadContext, key: K, ttlMs: number): void {
  const call = Context.callOf(context);
  if (call) (call.lifetimeLimits ??= []).push([key, performance.now() + ttlMs]);
}

function ignore(): void {}
