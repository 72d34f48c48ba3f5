import { tracingChannel } from 'node:diagnostics_channel';

/** What subscribers to `threadcache:load` are given. */
export interface LoadTrace {
  cache: string | undefined;
  kind: 'load' | 'reload' | 'loadAll';
  keys: unknown[];
  result?: unknown;
  error?: unknown;
}

const channel = tracingChannel<unknown, LoadTrace>('threadcache:load');

export function isTraced(): boolean {
  const { start, end, asyncStart, asyncEnd, error } = channel;
  return (
    start.hasSubscribers ||
    end.hasSubscribers ||
    asyncStart.hasSubscribers ||
    asyncEnd.hasSubscribers ||
    error.hasSubscribers
  );
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** Traces a loader that may or may not return a promise, and leaves a plain result plain. */
export function traced(trace: LoadTrace, loader: () => unknown): unknown {
  const fail = (error: unknown): never => {
    trace.error = error;
    channel.error.publish(trace);
    throw error;
  };
  const run = (): unknown => {
    try {
      const result = loader();
      if (!isThenable(result)) return (trace.result = result);
      return Promise.resolve(result)
        .then((value) => (trace.result = value), fail)
        .finally(() => {
          channel.asyncStart.publish(trace);
          channel.asyncEnd.publish(trace);
        });
    } catch (error) {
      return fail(error);
    } finally {
      channel.end.publish(trace);
    }
  };
  return channel.start.runStores(trace, run);
}
