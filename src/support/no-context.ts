/**
 * A timer or a promise keeps the `AsyncLocalStorage` context that it was made in. Work that belongs
 * to no caller would then be logged, traced and authorised as whichever request first set it off.
 */
import { AsyncResource } from 'node:async_hooks';
import { setInterval, setTimeout } from 'node:timers';
import { ignore } from './ignore.js';
import { MAX_TIMER_MS } from './limits.js';

/** Where an `AsyncResource` keeps the context: up to Node 22, and from Node 24. */
const CONTEXT_SYMBOLS = ['kResourceStore', 'context_frame'];

// The package may be first imported inside a request, and no public call leaves every context.
// Where these symbols are unknown, what remains is the context of the import.
const root = new AsyncResource('threadcache');
for (const symbol of Object.getOwnPropertySymbols(root)) {
  if (CONTEXT_SYMBOLS.includes(symbol.description ?? '')) Reflect.set(root, symbol, undefined);
}

/** Passed as arguments, these take more stack than it takes to enter and leave a scope. */
const STACK_PROBE = new Array<number>(512).fill(0);

// Node aborts the process if the stack overflows as it leaves a scope. Compiling the code that
// leaves takes far more than the probe, so that is done now.
withoutContext(ignore);

/** Runs `action`, and whatever it goes on to start, in no `AsyncLocalStorage` context. */
export function withoutContext<T>(action: () => T): T {
  Reflect.apply(ignore, undefined, STACK_PROBE);
  // A resource of its own, since `enterWith` in the action would stay on the root.
  return root.runInAsyncScope(() => new AsyncResource('threadcache').runInAsyncScope(action));
}

/** A `setTimeout` that runs in no context and keeps no thread alive. */
export function backgroundTimeout(action: () => void, delayMs: number): NodeJS.Timeout {
  return withoutContext(() => setTimeout(action, Math.min(delayMs, MAX_TIMER_MS)).unref());
}

/** A `setInterval` that runs in no context and keeps no thread alive. */
export function backgroundInterval(action: () => void, periodMs: number): NodeJS.Timeout {
  const tick = (): void => withoutContext(action);
  return withoutContext(() => setInterval(tick, Math.min(periodMs, MAX_TIMER_MS)).unref());
}
