/** Calls the loader for claims that this thread has started, and settles them with what it gives. */
import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { encodeError } from '../codec/errors.js';
import { type LoadResult, Outcome } from '../store/claims.js';
import { LoadTally } from '../memory/roster.js';
import type { Draft } from '../store/records.js';
import { MAX_TIMER_MS } from '../support/limits.js';
import { LoaderCall } from './context.js';
import { noLoader, timedOut } from './errors.js';
import { type Ending, type Flight, nextLoadId } from './flight.js';
import type { LoadHost, LocatedKey } from './host.js';
import { poolThread } from './pool/pool-thread.js';
import { isThenable, isTraced, traced } from './trace.js';
import { isSuccess, type Verdict, Verdicts } from './verdicts.js';
import { linkLoads } from './waiting/waits.js';

/** One call of the loader, for one flight or, with `loadAll`, for several. */
export class Run<K, V> {
  private readonly call = new LoaderCall(() => this.node());
  private startedAtMs = 0;
  private writeCounts: number[] = [];
  private timer: NodeJS.Timeout | undefined;
  private bulkNode = 0;
  private readonly tally = new LoadTally();

  constructor(
    private readonly host: LoadHost<K, V>,
    private readonly flights: readonly Flight<K, V>[],
    private readonly isBulk: boolean,
    private readonly end: (flight: Flight<K, V>, ending: Ending<V>) => void,
  ) {}

  /** A synchronous loader's flights have ended when this returns. It never throws. */
  start(deadlineMs: number): void {
    for (const flight of this.flights) flight.call = this.call;
    let result: unknown;
    try {
      this.startedAtMs = this.host.now();
      result = this.invoke();
      if (isThenable(result)) {
        Promise.resolve(result).then(
          (value) => this.succeed(value),
          (error: unknown) => this.fail(error),
        );
        if (deadlineMs === Infinity) return;
        this.timeOutAt(deadlineMs);
        this.flights[0].onEnd(() => clearTimeout(this.timer));
        return;
      }
    } catch (error) {
      return this.fail(error);
    }
    this.succeed(result);
  }

  private invoke(): unknown {
    const { loader, loadSettings } = this.host;
    const { key, plan } = this.flights[0];
    const old = plan.isReload && !this.isBulk && !plan.load ? this.host.peek(key) : undefined;
    if (!loader && !plan.load) throw noLoader(key.key);
    const call = (): unknown => this.callLoader(old);
    if (!isTraced()) return this.call.enter(call);
    const isReload = plan.load ? plan.isReload : old !== undefined;
    const kind = this.isBulk ? 'loadAll' : isReload ? 'reload' : 'load';
    return traced({ cache: loadSettings.name, kind, keys: this.keys() }, () =>
      this.call.enter(call),
    );
  }

  private callLoader(old: V | undefined): unknown {
    const { loader, store } = this.host;
    const { context } = this.call;
    const { key } = this.flights[0].key;
    const { load } = this.flights[0].plan;
    if (load) return load(key, context);
    if (this.isBulk) {
      this.writeCounts = store.segments.map((segment) => segment.writeCount());
      return loader?.loadAll?.(this.keys(), context);
    }
    if (old !== undefined && loader?.reload) return loader.reload(key, old, context);
    return loader?.load(key, context);
  }

  private keys(): K[] {
    return this.flights.map((flight) => flight.key.key);
  }

  private succeed(result: unknown): void {
    this.conclude(() => {
      const judge = new Verdicts(this.host, this.call);
      if (!this.isBulk) return this.carryOut([judge.ofOne(this.flights[0], result as V)]);
      const [verdicts, extras] = judge.ofAll(this.flights, result);
      // First, so that they are there when a waiter on another thread wakes.
      for (const [key, value] of extras)
        if (value !== undefined) this.storeExtra(judge, key, value);
      this.carryOut(verdicts);
    });
  }

  private fail(error: unknown, result?: LoadResult): void {
    this.conclude(() => this.rejectAll(error, result));
  }

  /** Only the first conclusion counts. */
  private conclude(endFlights: () => void): void {
    if (this.call.isOver) return;
    this.call.isOver = true;
    const { host } = this;
    const { isPoolThread } = poolThread;
    if (isPoolThread) host.store.members.countUnreported(1);
    try {
      if (host.store.members.recordsStats) this.tally.elapsedMs = host.now() - this.startedAtMs;
      endFlights();
    } catch (error) {
      // Whatever went wrong, no claim may stay open.
      this.rejectAll(error);
    }
    host.deliverRemovals();
    if (isPoolThread) host.store.members.countUnreported(-1);
  }

  private carryOut(verdicts: Verdict<V>[]): void {
    this.tally.isSuccess = verdicts.every(isSuccess);
    for (let i = 0; i < verdicts.length; i++) {
      const verdict = verdicts[i];
      if (verdict.draft) this.accept(this.flights[i], verdict.draft, verdict.value);
      else this.reject(this.flights[i], verdict.error);
    }
  }

  private accept(flight: Flight<K, V>, draft: Draft, original: V): void {
    if (flight.ending) return;
    const { store } = this.host;
    const packet = draft.value;
    try {
      const row = this.settle(flight, { outcome: Outcome.VALUE, payload: packet }, draft);
      if (row > 0) store.enforceLimits(draft.nowMs, flight.ticket.board.segment);
    } catch (error) {
      if (!store.isSoftRefusal(error)) throw error;
      this.settle(flight, { outcome: Outcome.OUT_OF_MEMORY });
    }
    this.end(flight, { loaded: { packet, original } });
  }

  private storeExtra(judge: Verdicts<K, V>, key: LocatedKey<K>, value: V): void {
    const { store } = this.host;
    const board = store.boardFor(key.hash);
    try {
      const draft = judge.draft(key, value);
      const writeCount = this.writeCounts[board.segment.index];
      const row = board.storeExtra(draft, writeCount, this.startedAtMs);
      if (row > 0) store.enforceLimits(draft.nowMs, board.segment);
    } catch (error) {
      this.host.reportError(error, key.key);
    }
  }

  private rejectAll(error: unknown, result = this.resultFor(error)): void {
    this.tally.isSuccess = false;
    for (const flight of this.flights) this.reject(flight, error, result);
  }

  private reject(flight: Flight<K, V>, error: unknown, result = this.resultFor(error)): void {
    if (flight.ending) return;
    // The object that asked for a reload may have been closed since, and cannot report it.
    if (flight.plan.isReload) flight.isInitiator ||= flight.ticket.board.isUnheld(flight.ticket);
    try {
      this.settle(flight, result, undefined, flight.plan.isReload ? this.host.now() : undefined);
    } catch {
      this.settle(flight, { outcome: Outcome.OUT_OF_MEMORY });
    }
    this.end(flight, { error });
  }

  private resultFor(error: unknown): LoadResult {
    return { outcome: Outcome.ERROR, payload: encodeError(error, this.host.classes) };
  }

  private settle(
    flight: Flight<K, V>,
    result: LoadResult,
    draft?: Draft,
    failedAtMs?: number,
  ): number {
    const { store } = this.host;
    const { ticket } = flight;
    const settlement = { draft, failedAtMs, tally: this.tally };
    return store.withRoom(ticket.board.segment, () =>
      ticket.board.settle(ticket, store.threads.token, result, settlement),
    );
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
    if (this.bulkNode === 0) {
      this.bulkNode = nextLoadId();
      const claims = this.flights.map((flight) => flight.ticket.id);
      this.flights[0].onEnd(linkLoads(this.host.store.threads, claims, this.bulkNode));
    }
    return this.bulkNode;
  }
}
