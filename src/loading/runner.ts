/** Calls the loader for claims that this thread has started, and settles them with what it gives. */
import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { encodeError } from '../codec/errors.js';
import { type LoadResult, Outcome } from '../store/claims.js';
import { LOST, type Settlement } from '../store/load-board.js';
import { Counter } from '../store/members.js';
import type { Draft } from '../store/records.js';
import { MAX_TIMER_MS } from '../support/limits.js';
import { LoaderCall } from './context.js';
import { noLoader, notPairs, noValue, timedOut } from './errors.js';
import { type Ending, type Flight, nextLoadId } from './flight.js';
import type { LoadHost, LocatedKey } from './host.js';
import { isThenable, isTraced, type LoadTrace, traced } from './trace.js';
import { linkLoads } from './waits.js';

/** One call of the loader, for one flight or, with `loadAll`, for several. */
export class Run<K, V> {
  private readonly call = new LoaderCall(() => this.node());
  private startedAtMs = 0;
  private writeCounts: number[] = [];
  private timer: NodeJS.Timeout | undefined;
  private bulkNode: { id: number; unlink: () => void } | undefined;
  private limitsByKey: Map<string, number> | undefined;
  /** Whether another thread has ended the load, and so has counted it. */
  private wasLost = false;

  constructor(
    private readonly host: LoadHost<K, V>,
    private readonly flights: readonly Flight<K, V>[],
    private readonly isBulk: boolean,
    private readonly end: (flight: Flight<K, V>, ending: Ending<V>) => void,
  ) {}

  /** A synchronous loader's flights have ended when this returns. It never throws. */
  start(deadlineMs: number): void {
    for (const flight of this.flights) {
      flight.call = this.call;
      flight.onEnd(this.tidyUp);
    }
    let result: unknown;
    try {
      this.startedAtMs = this.host.now();
      result = this.invoke();
      if (isThenable(result)) {
        Promise.resolve(result).then(
          (value) => this.succeed(value),
          (error: unknown) => this.fail(error),
        );
        if (deadlineMs !== Infinity) this.timeOutAt(deadlineMs);
        return;
      }
    } catch (error) {
      return this.fail(error);
    }
    this.succeed(result);
  }

  private readonly tidyUp = (): void => {
    clearTimeout(this.timer);
    this.bulkNode?.unlink();
    this.bulkNode = undefined;
  };

  private invoke(): unknown {
    const [kind, loader] = this.chooseLoader();
    if (!isTraced()) return this.call.enter(loader);
    const keys = this.flights.map((flight) => flight.key.key);
    return traced({ cache: this.host.loadSettings.name, kind, keys }, () =>
      this.call.enter(loader),
    );
  }

  private chooseLoader(): [LoadTrace['kind'], () => unknown] {
    const { loader, store } = this.host;
    const { context } = this.call;
    const [{ key: located, plan }] = this.flights;
    const { key } = located;
    const { load } = plan;
    if (load) return [plan.isReload ? 'reload' : 'load', (): unknown => load(key, context)];
    if (!loader) throw noLoader(key);
    if (this.isBulk) {
      this.writeCounts = store.segments.map((segment) => segment.writeCount());
      const keys = this.flights.map((flight) => flight.key.key);
      return ['loadAll', (): unknown => loader.loadAll?.(keys, context)];
    }
    const old = plan.isReload ? this.host.peek(located) : undefined;
    if (old !== undefined && loader.reload) {
      return ['reload', (): unknown => loader.reload?.(key, old, context)];
    }
    return [old === undefined ? 'load' : 'reload', (): unknown => loader.load(key, context)];
  }

  private succeed(result: unknown): void {
    this.conclude(() =>
      this.isBulk ? this.acceptAll(result) : this.accept(this.flights[0], result as V | undefined),
    );
  }

  private fail(error: unknown, result?: LoadResult): void {
    this.conclude(() => this.rejectAll(error, result));
  }

  /** `settleAll` says whether the load counts as a success. Only the first conclusion counts. */
  private conclude(settleAll: () => boolean): void {
    if (this.call.isOver) return;
    this.call.isOver = true;
    const { host } = this;
    const { members } = host.store;
    try {
      const elapsedMs = members.recordsStats ? host.now() - this.startedAtMs : 0;
      const isSuccess = settleAll();
      if (!this.wasLost) {
        members.count(isSuccess ? Counter.LOAD_SUCCESSES : Counter.LOAD_FAILURES, 1);
        members.count(Counter.LOAD_TIME_MS, elapsedMs);
      }
    } catch (error) {
      // Whatever went wrong, no claim may stay open.
      this.rejectAll(error);
    }
    host.deliverRemovals();
  }

  private acceptAll(result: unknown): boolean {
    let values: Map<string, [LocatedKey<K>, V | undefined]>;
    try {
      values = this.indexPairs(result);
    } catch (error) {
      return this.rejectAll(error);
    }
    let isSuccess = true;
    for (const flight of this.flights) {
      const name = flight.key.packet.text();
      const pair = values.get(name);
      values.delete(name);
      // As in Guava, a key left out fails its callers but not the load.
      if (!this.accept(flight, pair?.[1]) && pair) isSuccess = false;
    }
    for (const [key, value] of values.values())
      if (value !== undefined) this.storeExtra(key, value);
    return isSuccess;
  }

  private indexPairs(result: unknown): Map<string, [LocatedKey<K>, V | undefined]> {
    if (typeof result !== 'object' || !result || !(Symbol.iterator in result))
      throw notPairs(result);
    const values = new Map<string, [LocatedKey<K>, V | undefined]>();
    for (const pair of result as Iterable<unknown>) {
      if (!Array.isArray(pair) || pair.length !== 2) throw notPairs(result);
      const key = this.host.locate(pair[0] as K);
      values.set(key.packet.text(), [key, pair[1] as V | undefined]);
    }
    return values;
  }

  private accept(flight: Flight<K, V>, value: V | undefined): boolean {
    if (flight.ending) return false;
    const { store } = this.host;
    let draft: Draft;
    try {
      if (value === undefined) throw noValue(flight.key.key, this.isBulk);
      draft = this.draft(flight.key, value, flight.plan.ttlMs);
    } catch (error) {
      this.reject(flight, error);
      return false;
    }
    const packet = draft.value.copy();
    try {
      const row = this.settle(flight, { outcome: Outcome.VALUE, payload: packet }, { draft });
      if (row > 0) store.enforceLimits(draft.nowMs, flight.ticket.board.segment);
    } catch (error) {
      if (!store.isSoftRefusal(error)) {
        this.reject(flight, error);
        return false;
      }
      this.settle(flight, { outcome: Outcome.OUT_OF_MEMORY }, {});
    }
    this.end(flight, { loaded: { packet, original: value } });
    return true;
  }

  private storeExtra(key: LocatedKey<K>, value: V): void {
    const { store } = this.host;
    const board = store.boardFor(key.hash);
    try {
      const draft = this.draft(key, value, undefined);
      const writeCount = this.writeCounts[board.segment.index];
      const row = board.storeExtra(draft, writeCount, this.startedAtMs);
      if (row > 0) store.enforceLimits(draft.nowMs, board.segment);
    } catch (error) {
      this.host.reportError(error, key.key);
    }
  }

  private draft(key: LocatedKey<K>, value: V, ttlMs: number | undefined): Draft {
    const limitMs = this.lifetimeLimitOf(key);
    const draft = this.host.draft(key, value, ttlMs);
    draft.deadlineMs = Math.min(draft.deadlineMs, draft.nowMs + limitMs);
    return draft;
  }

  private lifetimeLimitOf(key: LocatedKey<K>): number {
    const limits = this.call.lifetimeLimits;
    if (!limits) return Infinity;
    if (!this.limitsByKey) {
      // Longest first, so that a key limited twice keeps the shorter.
      const sorted = limits.toSorted((a, b) => b[1] - a[1] || 0);
      const named = sorted.map(
        ([k, ttlMs]) => [this.host.keys.encode(k as K).text(), ttlMs] as const,
      );
      this.limitsByKey = new Map(named);
    }
    return this.limitsByKey.get(key.packet.text()) ?? Infinity;
  }

  private rejectAll(error: unknown, result = this.resultFor(error)): false {
    for (const flight of this.flights) this.reject(flight, error, result);
    return false;
  }

  private reject(flight: Flight<K, V>, error: unknown, result = this.resultFor(error)): void {
    if (flight.ending) return;
    try {
      this.settle(flight, result, {
        failedAtMs: flight.plan.isReload ? this.host.now() : undefined,
      });
    } catch {
      this.settle(flight, { outcome: Outcome.OUT_OF_MEMORY }, {});
    }
    this.end(flight, { error });
  }

  private resultFor(error: unknown): LoadResult {
    return { outcome: Outcome.ERROR, payload: encodeError(error, this.host.classes) };
  }

  private settle({ ticket }: Flight<K, V>, result: LoadResult, settlement: Settlement): number {
    const { store } = this.host;
    const { board } = ticket;
    const row = store.withRoom(board.segment, () =>
      board.settle(ticket, store.threads.token, result, settlement),
    );
    this.wasLost = row === LOST;
    return row;
  }

  private timeOutAt(deadlineMs: number): void {
    if (this.call.isOver) return;
    const check = (): void => {
      if (performance.now() < deadlineMs) return this.timeOutAt(deadlineMs);
      const error = timedOut(this.flights[0].key.key, this.host.loadSettings.timeoutMs);
      this.fail(error, { outcome: Outcome.TIMED_OUT });
      this.call.abort(error);
    };
    const delayMs = Math.min(Math.ceil(deadlineMs - performance.now()), MAX_TIMER_MS);
    this.timer = setTimeout(check, Math.max(delayMs, 1)).unref();
  }

  /** A bulk load gets a node of its own, which each of its claims waits for. */
  private node(): number {
    if (!this.isBulk) return this.flights[0].ticket.id;
    if (!this.bulkNode) {
      const id = nextLoadId();
      const claims = this.flights.map((flight) => flight.ticket.id);
      this.bulkNode = { id, unlink: linkLoads(this.host.store.threads, claims, id) };
    }
    return this.bulkNode.id;
  }
}
