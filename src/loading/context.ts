/** What a loader is given beside its key, and how a cache knows that a loader is calling it. */
import { monotonicMs } from '../support/clock.js';
import { threadLocal } from '../threads/thread-local.js';
import type { LoadContext } from './types.js';

/** Shared by all copies of the package, since a loader may call a cache of another. */
const scopes = threadLocal('loader scopes', () => ({
  innermost: undefined as LoaderScope | undefined,
  depth: 0,
  bySignal: new WeakMap<AbortSignal, LoaderScope>(),
}));

const SCOPE = Symbol('scope');

/** What a loader of the library's own asks of the entry for one of its results. */
export interface ResultNote {
  /** When it must end, on the clock of `monotonicMs()`. */
  endMs?: number;
  tags?: readonly string[];
}

/** A call of a loader, as the code inside it sees it. */
export class LoaderScope {
  /** Set once its result is no longer wanted: it has been taken, or came too late. */
  isOver = false;
  /** What `limitLifetime` and `tagResult` have asked for. */
  resultNotes: [key: unknown, note: ResultNote][] | undefined;
  private controller: AbortController | undefined;
  private abortReason: Error | undefined;

  /** Its node in the wait graph. */
  node(): number {
    return 0;
  }

  /** Whether the key at this index of the call has a value that the result is to replace. */
  isReload(_index: number): boolean {
    return false;
  }

  /** Made on first use, because a signal costs more than the rest of a load. */
  signal(): AbortSignal {
    if (!this.controller) {
      this.controller = new AbortController();
      scopes.bySignal.set(this.controller.signal, this);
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
    const outer = scopes.innermost;
    scopes.innermost = this;
    scopes.depth++;
    try {
      return loader();
    } finally {
      scopes.innermost = outer;
      scopes.depth--;
    }
  }
}

/** The call that a cache is being called from: known by being on the stack, or by its signal. */
export function enclosingLoader(signal?: AbortSignal): LoaderScope | undefined {
  const scope = scopes.innermost ?? (signal && scopes.bySignal.get(signal));
  return scope?.isOver ? undefined : scope;
}

/** Runs a listener as no part of the load, if any, whose call of a cache has set it off. */
export function outsideLoaders<T>(listener: () => T): T {
  if (scopes.depth === 0) return listener();
  const nobody = new LoaderScope();
  nobody.isOver = true;
  return nobody.enter(listener);
}

/** How many loaders are on this thread's stack. */
export function loaderDepth(): number {
  return scopes.depth;
}

class Context {
  signal: AbortSignal | undefined = undefined;
  readonly #scope: LoaderScope;

  constructor(scope: LoaderScope) {
    this.#scope = scope;
  }

  /**
   * `signal` is made on first use, yet is an own property, so that `{ ...context }` keeps it. To
   * define an accessor on each context would cost several times as much as this proxy.
   */
  static readonly traps: ProxyHandler<Context> = {
    get(context, name): unknown {
      if (name === 'signal') return (context.signal ??= context.#scope.signal());
      return name === SCOPE ? context.#scope : Reflect.get(context, name);
    },
    getOwnPropertyDescriptor(context, name): PropertyDescriptor | undefined {
      if (name === 'signal') context.signal ??= context.#scope.signal();
      return Reflect.getOwnPropertyDescriptor(context, name);
    },
  };
}

export function contextOf(scope: LoaderScope): LoadContext {
  return new Proxy(new Context(scope), Context.traps) as LoadContext;
}

/** Caps the lifetime of the entry that the load with this context stores for `key`, from now. */
export function limitLifetime<K>(context: LoadContext, key: K, ttlMs: number): void {
  noteResult(context, key, { endMs: monotonicMs() + ttlMs });
}

/** Gives that entry tags that have been checked, in place of the call's and the builder's. */
export function tagResult<K>(context: LoadContext, key: K, tags: readonly string[]): void {
  noteResult(context, key, { tags });
}

/** Whether the call with this context reloads its key at `index`. */
export function isReloadIn(context: LoadContext, index: number): boolean {
  return !!scopeOf(context)?.isReload(index);
}

function noteResult(context: LoadContext, key: unknown, note: ResultNote): void {
  const scope = scopeOf(context);
  if (scope) (scope.resultNotes ??= []).push([key, note]);
}

function scopeOf(context: LoadContext): LoaderScope | undefined {
  return (context as { [SCOPE]?: LoaderScope })[SCOPE] ?? scopes.bySignal.get(context.signal);
}
