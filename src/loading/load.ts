/**
 * One cache object's part in one load, for any number of callers. It claims the key or joins the
 * claim that is there, runs the loader or sends the load on, and follows one that runs elsewhere,
 * stepping in when its thread dies, overruns or is parked.
 *
 *   new --> to-run ------------------------------> running --> ended
 *    |----> to-post, to-batch --> waiting --> running or racing, if it comes to run here
 *    +----> waiting, if it joined        +--> ended
 */
import type { AsyncResource } from 'node:async_hooks';
import { monotonicMs } from '../support/clock.js';
import type { Packet } from '../support/packet.js';
import { PARKED_AFTER_MS } from '../threads/thread-table.js';
import { backOffIfDue } from './claims/back-off.js';
import { ClaimState, type ClaimStatus, type LoadResult, Outcome } from './claims/claim-records.js';
import type { ClaimRef, ClaimTable, Pending, When } from './claims/claim-table.js';
import { checkStackHeadroom } from './claims/stranded.js';
import type { Dispatcher, Route, Sending } from './dispatcher.js';
import { errorOf, noLoader } from './errors.js';
import { deadlineAfter } from './jobs.js';
import type { LoadIndex } from './load-index.js';
import { LoaderCall } from './loader-call.js';
import type { LoadingParts } from './parts.js';
import { poolThread } from './pool/pool-thread.js';
import type { Ending, LoadTerms, LocatedKey } from './terms.js';
import { follow } from './waiting/following.js';

/** The pool's supervisor ends overruns there. A waiter steps in only well after it should have. */
const SUPERVISOR_GRACE_MS = 2000;
/** How long the creator has to start the pool before a waiting thread does. */
const POOL_START_PATIENCE_MS = 100;

export type LoadState =
  | 'new'
  /** The key is claimed, and `launch` has yet to run the loader, post a job or add to the batch. */
  | 'to-run'
  | 'to-post'
  | 'to-batch'
  /** The claim is queued, or runs on another thread. */
  | 'waiting'
  | 'running'
  /** It runs here and on a parked thread, and the first result wins. */
  | 'racing'
  | 'ended';

const STATE_ON_ROUTE = { here: 'to-run', job: 'to-post', batch: 'to-batch' } as const;
/** In these the claim keeps its result for this load, which must let go of it. */
const HOLDING_STATES: readonly LoadState[] = ['to-post', 'to-batch', 'waiting', 'racing'];

/** A call that is waiting for a load's value. */
export interface Caller<K, V> {
  readonly terms: LoadTerms<K, V>;
  /** Where its function is run if it takes over. A blocked caller is still on the stack. */
  readonly context?: AsyncResource;
  wake?(): void;
}

/** What the loads of one cache object have in common. */
export interface LoadSite<K, V> {
  readonly parts: LoadingParts<K, V>;
  readonly dispatcher: Dispatcher<K, V>;
  readonly index: LoadIndex<Load<K, V>>;
}

export class Load<K, V> implements ClaimRef {
  state: LoadState = 'new';
  row = 0;
  /** Set in the state `ended`. */
  ending: Ending<V> | undefined = undefined;
  /** The loader's call, once it has run here. */
  call: LoaderCall<K, V> | undefined = undefined;
  /** Whether a failure that reaches no caller is this load's to report, which one thread does once. */
  reportsFailure = false;
  /** When the key was claimed, on the real clock. Kept only for `staleIfError`'s timeout. */
  claimedAtMs = 0;
  /** The deaths that the claim had met when this load joined it. */
  private earlierDeaths = 0;
  private callers: Set<Caller<K, V>> | undefined = undefined;
  private listeners: Set<(load: Load<K, V>) => void> | undefined = undefined;
  private stopFollowing: (() => void) | undefined = undefined;

  constructor(
    private readonly site: LoadSite<K, V>,
    readonly table: ClaimTable,
    /** The id for a new claim, until it joins another. */
    public id: number,
    public key: LocatedKey<K>,
    public terms: LoadTerms<K, V>,
    /** A reload passes the old value to `reload`, and has no caller to throw to. */
    readonly isReload: boolean,
  ) {}

  /** Whether a failure puts off the key's next load. */
  get backsOff(): boolean {
    return this.isReload || this.site.parts.settings.staleTimeoutMs !== undefined;
  }

  /** On this thread. The call that claimed the key counts even before it has begun to wait. */
  get hasCaller(): boolean {
    return this.callers ? this.callers.size > 0 : this.reportsFailure && !this.isReload;
  }

  /**
   * Claims the key or joins its claim, and returns the load that follows it: this, or an earlier
   * one. Returns instead the value if there is one by now, and nothing if no reload is due.
   */
  open(when: When, route: Route, nowMs: number): Load<K, V> | Packet | undefined {
    const { parts, index } = this.site;
    const { table } = this;
    const isQueued = route !== 'here';
    if (isQueued) checkStackHeadroom();
    if (parts.settings.staleTimeoutMs !== undefined) this.claimedAtMs = monotonicMs();
    const deadlineMs = isQueued ? Infinity : deadlineAfter(parts.settings.timeoutMs);
    const reply = parts.store.withRoom(table.segment, () =>
      table.claim(this, when, nowMs, isQueued, deadlineMs, index),
    );
    if (reply.kind === 'present') return reply.value;
    if (reply.kind === 'needless') return undefined;
    if (reply.kind === 'followed') return index.get(reply.id);
    if (reply.kind === 'joined') {
      this.state = 'waiting';
      this.id = reply.id;
      this.row = reply.row;
      this.earlierDeaths = reply.deaths;
      this.claimedAtMs = reply.claimedAtMs;
      checkStackHeadroom();
    } else {
      this.state = STATE_ON_ROUTE[route];
      this.reportsFailure = true;
    }
    index.add(this);
    return this;
  }

  /** Sets a load going if it has just claimed its key. `nowMs` is the ticker's time. */
  launch(nowMs?: number): void {
    const { parts } = this.site;
    if (this.state === 'to-run') {
      Load.run([this], false, deadlineAfter(parts.settings.timeoutMs), nowMs);
    } else if (this.state === 'to-post' || this.state === 'to-batch') {
      Load.enqueue([this], { isBatched: this.state === 'to-batch' });
    }
  }

  /** The same for loads on one route, in one `loadAll`. */
  static launchInBulk<K, V>(loads: Load<K, V>[]): void {
    const claimed = loads.filter(({ state }) => state === 'to-run' || state === 'to-post');
    if (claimed.length === 0) return;
    const [{ state, site }] = claimed;
    if (state === 'to-post') Load.enqueue(claimed, { isBulk: true });
    else Load.run(claimed, true, deadlineAfter(site.parts.settings.timeoutMs));
  }

  /** Calls the loader for claims that this thread has started. */
  static run<K, V>(loads: Load<K, V>[], isBulk: boolean, deadlineMs: number, nowMs?: number): void {
    const { parts } = loads[0].site;
    // Others may now wait for this thread, and it may have been too busy to keep its beacon lit.
    parts.store.threads.rearm();
    const call = new LoaderCall(parts, loads, isBulk);
    for (const load of loads) load.beginRunning(call);
    call.start(deadlineMs, nowMs);
  }

  addCaller(caller: Caller<K, V>): void {
    const wasCallerless = this.callers ? this.callers.size === 0 : this.isReload;
    (this.callers ??= new Set()).add(caller);
    if (wasCallerless) this.publishCallers();
  }

  removeCaller(caller: Caller<K, V>): void {
    if (this.callers?.delete(caller) && this.callers.size === 0) this.publishCallers();
  }

  /** Under `maxQueue`, lets go of a queued load that nothing on this object wants any more. */
  callerAborted(reason: unknown): void {
    const isWanted = this.isReload || this.callers?.size || this.listeners?.size;
    if (isWanted || this.state !== 'waiting' || !this.site.parts.shared.queueLimit) return;
    if (!this.table.releaseIfQueued(this)) return;
    this.reportsFailure = false;
    this.finish({ error: reason });
  }

  /** Calls `listener` as the load ends, or at once if it has. */
  onEnd(listener: (load: Load<K, V>) => void): void {
    if (this.ending) listener(this);
    else (this.listeners ??= new Set()).add(listener);
  }

  /** Whether its value has a tag that was invalidated before a call that found the log at `tagsSeen`. */
  isOutdatedFor(tagsSeen: number): boolean {
    return !!this.ending?.packet && (this.ending.outdatedAt ?? Infinity) <= tagsSeen;
  }

  /** Never rejects. */
  ended(): Promise<void> {
    return new Promise((resolve) => this.onEnd(() => resolve()));
  }

  /** From now on, advances the load whenever its claim changes, and on each heartbeat. */
  follow(): void {
    if (this.stopFollowing || (this.state !== 'waiting' && this.state !== 'racing')) return;
    follow(this, (stop) => (this.stopFollowing = stop));
  }

  /** Does what a load that runs elsewhere needs now. Returns what to sleep on, if it goes on. */
  advance(blocked?: Caller<K, V>): Pending | undefined {
    while (this.state === 'waiting' || this.state === 'racing') {
      const progress = this.table.progress(this);
      if (progress.result) this.finish(this.endingOf(progress.result));
      else if (this.state === 'racing' || !this.stepIn(progress.status, blocked)) return progress;
    }
    return undefined;
  }

  /** Makes sure that a load that has been queued for `queuedMs` will be run, or else fails it. */
  summon(queuedMs: number, blocked?: Caller<K, V>): void {
    const { parts, dispatcher } = this.site;
    const { shared, servers } = parts;
    const lateMs = queuedMs - (shared.batch?.maxDelayMs ?? 0);
    try {
      dispatcher.hurryBatch(!!blocked);
      const isServed = servers.summonServer(!!blocked || lateMs > POOL_START_PATIENCE_MS);
      if (this.state !== 'waiting') return;
      const caller = blocked ?? this.successor();
      if (!dispatcher.runsHere(caller.terms, false)) {
        if (!isServed) throw noLoader(this.key.key);
        return;
      }
      // The thread that is to serve it may be parked. The pool never is.
      const isNeglected = lateMs > PARKED_AFTER_MS;
      const isOnItsWay = isServed || dispatcher.routeOf(caller.terms, false, !!blocked) === 'batch';
      if (!isOnItsWay || (isNeglected && !shared.seats)) this.start(caller, 'running');
    } catch (error) {
      this.end({ error });
    }
  }

  /** Lets go of the claim, and wakes the callers. Only the first ending counts. */
  end(ending: Ending<V>): void {
    if (this.ending) return;
    if (HOLDING_STATES.includes(this.state)) this.table.release(this);
    this.finish(ending);
  }

  /** Ends the load with an error that is this object's alone, and leaves the claim to other waiters. */
  giveUp(error: unknown): void {
    if (this.ending) return;
    this.call?.discard();
    this.reportsFailure = false;
    if (this.state === 'waiting' && this.isReload) {
      // Or a cache that is attached and closed once per task would never be refreshed.
      this.table.leaveQueued(this);
      return this.finish({ error });
    }
    if (this.state !== 'waiting') this.table.giveUp(this, this.site.parts.store.threads.token);
    this.end({ error });
  }

  /** Ends a load that could not be queued, and leaves the claim to other waiters. */
  refuse(error: unknown): void {
    this.table.giveUp(this, this.site.parts.store.threads.token);
    this.end({ error });
  }

  /** Sends the load's failure, now or when it comes, to `onError`, since it reaches no caller. */
  reportAtEnd(): void {
    this.onEnd(Load.report);
  }

  private static report<K, V>(load: Load<K, V>): void {
    if (!load.reportsFailure || !load.ending || load.ending.packet) return;
    load.reportsFailure = false;
    load.site.parts.notifier.reportError(load.ending.error, load.key.key);
  }

  private static enqueue<K, V>(loads: Load<K, V>[], sending: Sending): void {
    for (const load of loads) load.state = 'waiting';
    loads[0].site.dispatcher.send(loads, sending);
  }

  private beginRunning(call: LoaderCall<K, V>): void {
    if (this.state === 'waiting') this.table.release(this);
    if (this.state !== 'racing') this.state = 'running';
    this.call = call;
    if (this.isReload || this.callers?.size === 0) this.publishCallers();
  }

  /** A load with no caller may be run again if this thread is parked, which a pool thread never is. */
  private publishCallers(): void {
    const isRunning = this.state === 'running' || this.state === 'racing';
    if (!isRunning || poolThread.isPoolThread) return;
    const isCallerless = !this.callers?.size;
    // The caller of a job that this thread serves is on another.
    const knowsCallers = this.isReload || this.reportsFailure;
    if (knowsCallers || !isCallerless) this.table.setCallerless(this, isCallerless);
    if (this.callers?.size === 0) this.call?.publishIfUnattended();
  }

  private finish(ending: Ending<V>): void {
    this.site.index.delete(this);
    this.state = 'ended';
    this.ending = ending;
    this.stopFollowing?.();
    if (this.callers) for (const caller of this.callers) caller.wake?.();
    if (this.listeners) for (const listener of this.listeners) listener(this);
    if (ending.packet) return;
    if (this.reportsFailure && this.backsOff && !this.call) this.backOff();
    if (this.isReload) Load.report(this);
  }

  /** The thread that runs a loader puts off the next load. This is for one that failed without it. */
  private backOff(): void {
    const { clock, notifier } = this.site.parts;
    try {
      backOffIfDue(this.table.segment, this.key, clock.now());
    } catch (error) {
      notifier.reportError(error, this.key.key);
    }
  }

  /** Acts on a claim that would not end by itself, and says whether it did. */
  private stepIn(status: ClaimStatus, blocked: Caller<K, V> | undefined): boolean {
    const { dispatcher } = this.site;
    if (status.ownerIs !== 'live') {
      if (this.isLeftToSupervisor(status.owner)) return false;
      const caller = blocked ?? this.successor();
      const canRerun =
        dispatcher.runsHere(caller.terms, !!blocked) || dispatcher.hasServer(status.owner);
      if (status.ownerIs === 'gone' || canRerun) {
        this.takeOver(status, caller, !!blocked);
        return true;
      }
    }
    if (status.state === ClaimState.QUEUED && (blocked || poolThread.isPoolThread)) {
      const caller = blocked ?? this.successor();
      if (!dispatcher.steals(caller.terms, this.isReload, !!blocked)) return false;
      this.start(caller, 'running');
      return true;
    }
    if (!this.hasOverrun(status)) return false;
    this.table.fail(this, status.owner, { outcome: Outcome.TIMED_OUT });
    return true;
  }

  /** The caller on whose terms the load is taken over: first, one that brought a function. */
  private successor(): Caller<K, V> {
    let first: Caller<K, V> | undefined;
    for (const caller of this.callers ?? []) {
      if (caller.terms.load) return caller;
      first ??= caller;
    }
    return first ?? { terms: this.terms };
  }

  private takeOver(status: ClaimStatus, caller: Caller<K, V>, isBlocking: boolean): void {
    const isParked = status.ownerIs === 'parked';
    const hasDied = status.state === ClaimState.RUNNING && !isParked;
    if (hasDied && status.deaths > this.earlierDeaths) {
      return this.table.fail(this, status.owner, { outcome: Outcome.DIED });
    }
    const { dispatcher, parts } = this.site;
    const route = dispatcher.routeOf(caller.terms, this.isReload, isBlocking);
    const isBulk = route === 'batch';
    const wasCutShort = hasDied || status.isSuspect;
    // A batch gets one more try as a batch. To find the key to blame, the pool needs a job for each.
    const isBatched = isBulk && !(wasCutShort && parts.shared.seats && status.deaths > 0);
    const isSuspect = wasCutShort && !isBatched;
    if (!this.table.takeOver(this, status, isSuspect)) return;
    this.reportsFailure = true;
    this.terms = caller.terms;
    if (route === 'here') return this.start(caller, isParked ? 'racing' : 'running');
    const wasAdmitted = wasCutShort || status.hasPlace;
    Load.enqueue([this], { isBatched, isBulk, isSuspect, wasAdmitted });
    // This thread too may be parked before its timer fires.
    if (isParked) dispatcher.hurryBatch(false);
  }

  /** Whether `owner` is a dead pool thread. Its supervisor knows why it died, and whom to blame. */
  private isLeftToSupervisor(owner: number): boolean {
    const { shared, store } = this.site.parts;
    const { seats } = shared;
    return !!seats?.of(owner) && store.threads.isDead(owner) && !store.threads.isDead(seats.host);
  }

  /** Runs a queued claim here for `caller`, unless another thread has started it. */
  private start(caller: Caller<K, V>, state: 'running' | 'racing'): void {
    const deadlineMs = deadlineAfter(this.site.parts.settings.timeoutMs);
    if (!this.table.start(this, deadlineMs)) return;
    this.terms = caller.terms;
    if (state === 'racing') this.state = state;
    const run = (): void => Load.run([this], false, deadlineMs);
    if (caller.context) caller.context.runInAsyncScope(run);
    else run();
  }

  private hasOverrun({ deadlineMs, owner }: ClaimStatus): boolean {
    if (deadlineMs === Infinity) return false;
    const seat = this.site.parts.shared.seats?.of(owner);
    if (!seat) return monotonicMs() > deadlineMs;
    return monotonicMs() > Math.max(deadlineMs, seat.stuckAtMs) + SUPERVISOR_GRACE_MS;
  }

  private endingOf(result: LoadResult): Ending<V> {
    const { settings, classes } = this.site.parts;
    const { outcome, payload: packet, outdatedAt } = result;
    if (outcome === Outcome.VALUE && packet) return { packet, outdatedAt };
    return { error: errorOf(result, this.key.key, settings.timeoutMs, classes) };
  }
}
