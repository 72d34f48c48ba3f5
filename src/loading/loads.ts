/**
 * Where a miss enters loading. It opens a `Load` for the key, waits for it with a promise or by
 * blocking, and takes the caller's result. A `Load` keeps its claim in the segment's `ClaimTable`,
 * and runs the loader by a `LoaderCall`.
 */
import { setImmediate } from 'node:timers/promises';
import { monotonicMs } from '../support/clock.js';
import { withoutContext } from '../support/no-context.js';
import type { Packet } from '../support/packet.js';
import { NO_RUNNER } from '../threads/wait-graph.js';
import { isBackingOff } from './claims/back-off.js';
import type { When } from './claims/claim-table.js';
import { checkStackHeadroom } from './claims/stranded.js';
import { enclosingLoader, loaderDepth, type LoaderScope } from './context.js';
import { Dispatcher, type Route } from './dispatcher.js';
import { EagerRefresh } from './eager-refresh.js';
import { closedError, isWouldBlock, recursiveLoad } from './errors.js';
import { deadlineAfter, failClaims, type Job } from './jobs.js';
import { type Caller, Load, type LoadSite } from './load.js';
import { LoadIndex, nextLoadId } from './load-index.js';
import type { LoadingParts } from './parts.js';
import { poolThread } from './pool/pool-thread.js';
import { type Ending, type LoadTerms, type LocatedKey, USUAL_TERMS } from './terms.js';
import { blockOn, serverNode } from './waiting/blocking.js';
import { AsyncCaller } from './waiting/callers.js';
import { callerDone, callerWaiting } from './waiting/heartbeat.js';
import { Wait } from './waiting/waits.js';

/** Loaders that call `get` before their first `await` nest on the stack. Past this they do not. */
const DEEPEST_ASYNC_NESTING = 64;

/** What a miss has come to: a value after all, or a load and its edge in the wait graph. */
type Miss<K, V> = { load: Load<K, V>; wait: Wait | undefined } | { load: undefined; value: V };

export class Loads<K, V> {
  isClosed = false;
  private readonly index = new LoadIndex<Load<K, V>>();
  private readonly dispatcher: Dispatcher<K, V>;
  private readonly site: LoadSite<K, V>;
  private eagerRefresh: EagerRefresh<K, V> | undefined;

  constructor(private readonly parts: LoadingParts<K, V>) {
    this.dispatcher = new Dispatcher(parts, (job) => this.serve(job));
    this.site = { parts, dispatcher: this.dispatcher, index: this.index };
  }

  /**
   * The value of a key that has just missed. Like the calls below, it loads again if the load that it
   * joined gives a value with a tag that had been invalidated by then.
   */
  async get(asked: LocatedKey<K>, terms: LoadTerms<K, V>, signal?: AbortSignal): Promise<V> {
    const { keys, store } = this.parts;
    const parent = enclosingLoader(signal);
    let key = keys.retain(asked);
    const tagsSeen = store.tagLog.finished();
    const route = this.dispatcher.routeOf(terms, false, false);
    if (loaderDepth() >= DEEPEST_ASYNC_NESTING) key = keys.restore(await setImmediate(key));
    for (; ; key = keys.restore(key)) {
      const miss = this.miss(key, terms, route, parent, true);
      if (!miss.load) return miss.value;
      const { load, wait } = miss;
      if (load.ending) wait?.unlink();
      const stale = load.ending ? undefined : await this.wait(load, terms, wait, signal).done;
      if (!load.isOutdatedFor(tagsSeen)) return this.take(load, stale);
    }
  }

  /** The values of distinct keys that have just missed, in their order. */
  async getAll(asked: LocatedKey<K>[], signal?: AbortSignal): Promise<V[]> {
    const parent = enclosingLoader(signal);
    let keys = asked.map((key) => this.parts.keys.retain(key));
    const tagsSeen = this.parts.store.tagLog.finished();
    const restore = (key: LocatedKey<K>): LocatedKey<K> => this.parts.keys.restore(key);
    if (loaderDepth() >= DEEPEST_ASYNC_NESTING) keys = (await setImmediate(keys)).map(restore);
    const values = await this.tryAll(keys, parent, signal, tagsSeen);
    while (values.includes(undefined)) {
      const outdated = [...keys.keys()].filter((i) => values[i] === undefined);
      const again = await this.tryAll(
        outdated.map((i) => restore(keys[i])),
        parent,
        signal,
        tagsSeen,
      );
      outdated.forEach((i, position) => (values[i] = again[position]));
    }
    return values as V[];
  }

  /** One round of `getAll`. It gives nothing for a key whose load is outdated. */
  private async tryAll(
    keys: LocatedKey<K>[],
    parent: LoaderScope | undefined,
    signal: AbortSignal | undefined,
    tagsSeen: number,
  ): Promise<(V | undefined)[]> {
    const isBulk = this.dispatcher.loadsInBulk(false);
    const route = this.dispatcher.runsHere(USUAL_TERMS, false) ? 'here' : 'job';
    const misses: Miss<K, V>[] = [];
    const callers: AsyncCaller<K, V>[] = [];
    checkStackHeadroom();
    try {
      try {
        for (const key of keys) misses.push(this.miss(key, USUAL_TERMS, route, parent, !isBulk));
      } finally {
        if (isBulk) Load.launchInBulk(misses.flatMap(({ load }) => load ?? []));
      }
      const results = misses.map(async (miss) => {
        if (!miss.load) return miss.value;
        const { load, wait } = miss;
        const caller = load.ending ? undefined : this.wait(load, USUAL_TERMS, wait, signal);
        if (caller) callers.push(caller);
        const stale = caller && (await caller.done);
        return load.isOutdatedFor(tagsSeen) ? undefined : this.take(load, stale);
      });
      return await Promise.all(results);
    } finally {
      for (const caller of callers) caller.leave();
      for (const miss of misses) if (miss.load) this.leave(miss.load, miss.wait);
    }
  }

  /** The value of a key that has just missed, blocking. */
  getSync(asked: LocatedKey<K>, terms: LoadTerms<K, V>): V {
    const parent = enclosingLoader();
    const route = this.dispatcher.routeOf(terms, false, true);
    const key = this.parts.keys.retain(asked);
    const tagsSeen = this.parts.store.tagLog.finished();
    for (;;) {
      const miss = this.miss(key, terms, route, parent, true);
      if (!miss.load) return miss.value;
      const { load, wait } = miss;
      if (load.ending) wait?.unlink();
      const stale = load.ending ? undefined : this.block(load, terms, wait);
      if (!load.isOutdatedFor(tagsSeen)) return this.take(load, stale);
    }
  }

  /** Reloads a key, or joins its load, and resolves when that has ended. */
  async refresh(key: LocatedKey<K>, tagsSeen = this.parts.store.tagLog.finished()): Promise<void> {
    let load: Load<K, V> | undefined;
    let wait: Wait | undefined;
    try {
      checkStackHeadroom();
      const route = this.dispatcher.routeOf(USUAL_TERMS, true, false);
      load = this.openReload(key, USUAL_TERMS, 'always', route) as Load<K, V>;
      wait = this.link(load, enclosingLoader());
    } catch (error) {
      load?.launch();
      load?.follow();
      return this.parts.notifier.reportError(error, key.key);
    }
    await this.awaitRefresh(load, wait);
    if (load.isOutdatedFor(tagsSeen)) await this.refresh(load.key, tagsSeen);
  }

  /**
   * Starts reloads of those keys that are still due one, by one `loadAll` if `mayBeBulk` and the
   * loader allows. Returns each key's load.
   */
  reloadDue(
    keys: LocatedKey<K>[],
    terms: LoadTerms<K, V>,
    mayBeBulk: boolean,
  ): (Load<K, V> | undefined)[] {
    const { dispatcher } = this;
    const loads: (Load<K, V> | undefined)[] = [];
    const isBulk = mayBeBulk && dispatcher.loadsInBulk(true);
    const bulkRoute = dispatcher.runsHere(terms, false) ? 'here' : 'job';
    const route = isBulk ? bulkRoute : dispatcher.routeOf(terms, true, false);
    try {
      checkStackHeadroom();
      for (const key of keys) {
        const load = this.openReload(key, terms, 'due', route);
        loads.push(load);
        if (!isBulk) load?.launch();
      }
    } catch (error) {
      if (!this.isClosed) this.parts.notifier.reportError(error, keys[loads.length]?.key);
    }
    if (isBulk) Load.launchInBulk(loads.filter((load) => load !== undefined));
    for (const load of loads) load?.follow();
    return loads;
  }

  refreshEagerly(): void {
    (this.eagerRefresh ??= new EagerRefresh(this.parts, this)).tick();
  }

  /** The reader's own copy of a reload's value, if it has already been loaded on this thread. */
  reloadedValue(load: Load<K, V> | undefined): V | undefined {
    return load?.call && load.ending?.packet ? this.take(load, undefined) : undefined;
  }

  /** Runs a job or a batch whose claims this thread has started, and returns its loads. */
  serve({ claims, terms, isBulk, deadlineMs }: Job): Load<K, V>[] {
    const { shared, keys, loader, settings } = this.parts;
    return withoutContext(() => {
      const loads: Load<K, V>[] = [];
      for (const claim of claims) {
        poolThread.noteProgress?.();
        try {
          loads.push(this.index.get(claim.id) ?? this.adopt(claim, keys.decode(claim.key), terms));
        } catch (error) {
          failClaims(shared, [claim], error);
        }
      }
      // One that was taken from this thread while it was parked is still running here.
      const toRun = loads.filter((load) => !load.call && !load.ending);
      for (const load of toRun) load.terms = terms;
      if (isBulk && loader?.loadAll && toRun.length > 0) {
        // The time that its keys have taken is not the loader's.
        Load.run(toRun, true, deadlineAfter(settings.timeoutMs));
      } else {
        for (const load of toRun) if (!load.ending) Load.run([load], false, deadlineMs);
      }
      return loads;
    });
  }

  /** Ends every load with `CLOSED`, and leaves those that ran here to other waiters. */
  close(): void {
    this.isClosed = true;
    const loads = this.index.all();
    this.dispatcher.close();
    if (loads.length === 0) return;
    const error = closedError();
    for (const load of loads) load.giveUp(error);
    for (const load of loads) load.call?.abort(error);
  }

  /** Joins or claims the load of a key that has been retained, and sets it going if `launches`. */
  private miss(
    key: LocatedKey<K>,
    terms: LoadTerms<K, V>,
    route: Route,
    parent: LoaderScope | undefined,
    launches: boolean,
  ): Miss<K, V> {
    const { shared, clock, reads, settings } = this.parts;
    const fresh = this.newLoad(key, terms, false);
    const nowMs = clock.now();
    if (settings.staleTimeoutMs !== undefined && isBackingOff(fresh.table.segment, key, nowMs)) {
      const value = this.staleValue(key);
      if (value !== undefined) return { load: undefined, value };
    }
    // So that one overflow strands one claim, and not that of every loader on the stack.
    if (parent) checkStackHeadroom();
    return shared.stranded.guard(fresh, (): Miss<K, V> => {
      const load = fresh.open('absent', route, nowMs);
      if (!(load instanceof Load)) {
        return { load: undefined, value: reads.loadedValue(key, { packet: load as Packet }) };
      }
      const wait = this.link(load, parent);
      if (launches && load === fresh) load.launch(nowMs);
      return { load, wait };
    });
  }

  private openReload(
    key: LocatedKey<K>,
    terms: LoadTerms<K, V>,
    when: When,
    route: Route,
  ): Load<K, V> | undefined {
    const { keys, clock } = this.parts;
    const opened = this.newLoad(keys.retain(key), terms, true).open(when, route, clock.now());
    return opened instanceof Load ? opened : undefined;
  }

  private newLoad(key: LocatedKey<K>, terms: LoadTerms<K, V>, isReload: boolean): Load<K, V> {
    if (this.isClosed) throw closedError();
    const table = this.parts.shared.tableFor(key.hash);
    return new Load(this.site, table, nextLoadId(), key, terms, isReload);
  }

  /** The load for another thread's claim. */
  private adopt(claim: Job['claims'][0], key: LocatedKey<K>, terms: LoadTerms<K, V>): Load<K, V> {
    const load = new Load(this.site, claim.table, claim.id, key, terms, claim.isReload);
    load.row = claim.row;
    load.state = 'to-run';
    if (this.parts.settings.staleTimeoutMs !== undefined) {
      load.claimedAtMs = claim.table.claimedAtMs(claim);
    }
    this.index.add(load);
    return load;
  }

  /** Records that `parent` waits for the load. Throws if the load is waiting for `parent`. */
  private link(load: Load<K, V>, parent: LoaderScope | undefined): Wait | undefined {
    if (!parent || parent.isOver) return undefined;
    const { shared, store } = this.parts;
    const mayBeQueued = load.state !== 'to-run' && load.state !== 'running';
    const needsServer = mayBeQueued && !this.dispatcher.runsBatches();
    const server = needsServer ? serverNode(shared) : NO_RUNNER;
    const wait = Wait.forClaim(store.threads, parent.node(), load, server);
    // A load that has yet to run waits for nothing.
    if (!wait || load.state === 'to-run' || !wait.closesShortCycle()) return wait;
    wait.unlink();
    throw recursiveLoad(load.key.key);
  }

  private wait(
    load: Load<K, V>,
    terms: LoadTerms<K, V>,
    wait: Wait | undefined,
    signal: AbortSignal | undefined,
  ): AsyncCaller<K, V> {
    const { staleTimeoutMs } = this.parts.settings;
    const caller = new AsyncCaller(load, terms, wait, signal);
    load.follow();
    if (staleTimeoutMs !== undefined) {
      const delayMs = load.claimedAtMs + staleTimeoutMs - monotonicMs();
      caller.acceptStaleAfter(delayMs, () => this.staleValue(load.key));
    }
    return caller;
  }

  /** Returns nothing when the load has ended, or before that a stale value. */
  private block(load: Load<K, V>, terms: LoadTerms<K, V>, wait: Wait | undefined): V | undefined {
    const { parts } = this;
    const caller: Caller<K, V> = { terms };
    const staleAtMs = load.claimedAtMs + (parts.settings.staleTimeoutMs ?? Infinity);
    try {
      load.addCaller(caller);
      blockOn(parts, load, caller, wait?.from, staleAtMs);
      const stale = load.ending ? undefined : this.staleValue(load.key);
      if (stale === undefined) blockOn(parts, load, caller, wait?.from, Infinity);
      return stale;
    } catch (error) {
      // A load that cannot end while this thread is blocked would outlast any timeout.
      const isOverdue = staleAtMs !== Infinity && isWouldBlock(error);
      const stale = isOverdue ? this.staleValue(load.key) : undefined;
      if (stale === undefined) throw error;
      return stale;
    } finally {
      load.removeCaller(caller);
      this.leave(load, wait);
    }
  }

  /** A load that a caller has given up on still needs someone to see it through. */
  private leave(load: Load<K, V>, wait: Wait | undefined): void {
    wait?.unlink();
    load.follow();
  }

  /** Its promise is often dropped, so it counts as a caller only while the loader is on the stack. */
  private async awaitRefresh(load: Load<K, V>, wait: Wait | undefined): Promise<void> {
    const caller: Caller<K, V> = { terms: USUAL_TERMS };
    load.addCaller(caller);
    load.launch();
    load.removeCaller(caller);
    load.follow();
    callerWaiting();
    await new Promise<void>((resolve) => {
      load.onEnd(() => resolve());
      if (!wait) return;
      wait.onCycle = (): void => {
        this.parts.notifier.reportError(recursiveLoad(load.key.key), load.key.key);
        resolve();
      };
    });
    callerDone();
    wait?.unlink();
  }

  /**
   * The one place where a caller takes its result: its own copy of the value, or the load's error.
   * It gets a stale value instead if the load has failed, or if it has stopped waiting with one.
   */
  private take(load: Load<K, V>, staleMeanwhile: V | undefined): V {
    let stale = staleMeanwhile;
    if (stale === undefined) {
      const ending = load.ending as Ending<V>;
      if (ending.packet) return this.parts.reads.loadedValue(load.key, ending);
      stale = this.staleValue(load.key);
      if (stale === undefined) throw ending.error;
    }
    load.reportAtEnd();
    return stale;
  }

  private staleValue(key: LocatedKey<K>): V | undefined {
    const graceMs = this.parts.store.config.staleIfErrorMs;
    if (graceMs === undefined || this.isClosed) return undefined;
    return this.parts.reads.find(key, graceMs)?.value;
  }
}
