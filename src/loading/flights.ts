/**
 * The loads that one cache object runs or waits for. It claims keys, sends each load to where it
 * should run, and follows those that run elsewhere, stepping in when their thread dies or overruns.
 */
import { performance } from 'node:perf_hooks';
import { types } from 'node:util';
import { ClaimState, type ClaimStatus, type LoadResult, Outcome } from '../store/claims.js';
import { type ClaimRequest, type Ticket } from '../store/load-board.js';
import { Role } from '../memory/roster.js';
import type { Packet } from '../support/packet.js';
import { LoaderCall } from './context.js';
import { closedError, errorOf, noLoader } from './errors.js';
import { type Ending, Flight, FlightIndex, nextLoadId } from './flight.js';
import { startChecking, stopChecking } from './waiting/heartbeat.js';
import type { LoadHost, LocatedKey, Plan } from './host.js';
import { deadlineAfter, failJob, type Job, postJob } from './jobs.js';
import { poolThread } from './pool/pool-thread.js';
import { Run } from './runner.js';

/** How long the creator has to start the pool before a waiting thread does. */
const POOL_START_PATIENCE_MS = 100;
/** The pool's supervisor ends overruns there. A waiter steps in only well after it should have. */
const SUPERVISOR_GRACE_MS = 2000;

/** The word that changes when another thread's load does. */
export interface Pending {
  words: Int32Array;
  stateWord: number;
  status: ClaimStatus;
}

export class Flights<K, V> {
  private readonly byId = new FlightIndex<K, V>();
  private readonly follows = (ticket: Ticket): boolean => !!this.byId.get(ticket.id);
  isClosed = false;

  constructor(private readonly host: LoadHost<K, V>) {}

  /**
   * Joins or claims the key's load. Returns instead the value if there is one by now, and nothing
   * if a reload is not needed after all. Call `proceed` on the flight.
   */
  open(
    key: LocatedKey<K>,
    plan: Plan<K, V>,
    when: ClaimRequest['when'],
    isBlocking = false,
  ): Flight<K, V> | Packet | undefined {
    if (this.isClosed) throw closedError();
    LoaderCall.checkStackHeadroom();
    const { store, loadSettings } = this.host;
    const retained = this.host.retain(key);
    const board = store.boardFor(key.hash);
    const isQueued = !this.runsHere(plan, isBlocking);
    const request: ClaimRequest = {
      key: key.packet,
      hash: key.hash,
      nowMs: this.host.now(),
      when,
      id: nextLoadId(),
      isQueued,
      deadlineMs: isQueued ? Infinity : deadlineAfter(loadSettings.timeoutMs),
      follows: this.follows,
    };
    const reply = store.withRoom(board.segment, () => board.claim(request));
    if (reply.kind === 'present') return reply.value;
    if (reply.kind === 'needless') return undefined;
    let flight = this.byId.get(reply.ticket.id);
    if (!flight) {
      flight = this.add(reply.ticket, retained, plan);
      flight.needsLaunch = reply.kind === 'created';
      flight.isHolder = reply.kind === 'joined' || isQueued;
      flight.earlierDeaths = reply.deaths;
    }
    return flight;
  }

  /** Whether several keys are loaded by one `loadAll`. */
  loadsInBulk(plan: Plan<K, V>): boolean {
    const { loader, loadSettings } = this.host;
    const { hasLoadAll, hasReload } = loader
      ? { hasLoadAll: !!loader.loadAll, hasReload: !!loader.reload }
      : loadSettings;
    return hasLoadAll && !(plan.isReload && hasReload);
  }

  /** Launches the new flights, all in one `loadAll` if `isBulk`, and follows what runs elsewhere. */
  proceed(flights: Flight<K, V>[], isBulk = false): void {
    this.launch(flights, isBulk);
    for (const flight of flights) this.follow(flight);
  }

  /** Runs or queues the flights that are new. */
  launch(flights: Flight<K, V>[], isBulk = false): void {
    const fresh = flights.every(isFresh) ? flights : flights.filter(isFresh);
    if (fresh.length === 0) return;
    for (const flight of fresh) {
      flight.needsLaunch = false;
      flight.isInitiator = true;
    }
    if (fresh[0].isHolder) this.enqueue(fresh, isBulk, false);
    else this.run(fresh, isBulk, deadlineAfter(this.host.loadSettings.timeoutMs));
  }

  /** Does what a load that runs elsewhere needs now. Returns what to sleep on, if it goes on. */
  advance(flight: Flight<K, V>, isBlocking: boolean): Pending | undefined {
    const { ticket } = flight;
    const { threads } = this.host.store;
    while (!flight.ending && !flight.call) {
      const progress = ticket.board.progress(ticket);
      if (progress.result) {
        flight.isHolder = false;
        this.end(flight, this.endingOf(flight, progress.result));
        break;
      }
      const { status } = progress;
      const isQueued = status.state === ClaimState.QUEUED;
      if (threads.isDead(status.owner)) this.takeOver(flight, status, isBlocking);
      else if (isQueued && this.steals(flight.plan, isBlocking)) this.start(flight);
      else if (this.hasOverrun(status)) this.abandon(flight, status, Outcome.TIMED_OUT);
      else return progress;
    }
    return undefined;
  }

  /** Makes sure that a queued load will be run, or else fails the flight. */
  summonFor(flight: Flight<K, V>, isUrgent: boolean): void {
    try {
      if (this.host.summonServer(isUrgent)) return;
      if (!this.runsHere(flight.plan, false)) throw noLoader(flight.key.key);
      this.start(flight);
    } catch (error) {
      this.end(flight, { error });
    }
  }

  /** Runs a job that another thread queued, and returns its flights. */
  serve(job: Job): Flight<K, V>[] {
    const { host } = this;
    let keys: LocatedKey<K>[];
    try {
      keys = job.claims.map(({ key }) => ({
        key: host.keys.decode(key),
        packet: key,
        hash: host.store.hash(key),
      }));
    } catch (error) {
      failJob(host.store, job, error);
      return [];
    }
    const plan = { ttlMs: job.ttlMs, isReload: job.isReload };
    const flights = job.claims.map(
      ({ ticket }, i) => this.byId.get(ticket.id) ?? this.add(ticket, keys[i], plan),
    );
    if (flights.length > 0 && job.isBulk && host.loader?.loadAll) {
      this.run(flights, true, job.deadlineMs);
    } else {
      for (const flight of flights) this.run([flight], false, job.deadlineMs);
    }
    return flights;
  }

  /** Sends a failure that reaches no caller to `onError`, on one thread and once. */
  report(flight: Flight<K, V>, error: unknown): void {
    if (!flight.isInitiator || flight.isReported || this.isClosed) return;
    flight.isReported = true;
    this.host.reportError(error, flight.key.key);
  }

  /** Ends every flight with `CLOSED`, and leaves the loads that ran here to other waiters. */
  close(): void {
    this.isClosed = true;
    const flights = this.byId.all();
    if (flights.length === 0) return;
    const error = closedError();
    for (const flight of flights) {
      if (flight.call) flight.call.isOver = true;
      if (flight.call || flight.needsLaunch || !flight.isHolder) {
        flight.ticket.board.giveUp(flight.ticket, this.host.store.threads.token);
      } else if (flight.plan.isReload) {
        // Or a cache that is attached and closed once per task would never be refreshed.
        flight.ticket.board.leaveQueued(flight.ticket);
        flight.isHolder = false;
      }
      this.end(flight, { error });
    }
    for (const flight of flights) flight.call?.abort(error);
  }

  private add(ticket: Ticket, key: LocatedKey<K>, plan: Plan<K, V>): Flight<K, V> {
    const flight = new Flight(ticket, key, plan);
    this.byId.add(flight);
    return flight;
  }

  private readonly end = (flight: Flight<K, V>, ending: Ending<V>): void => {
    if (flight.ending) return;
    const { ticket } = flight;
    this.byId.delete(flight);
    if (flight.isHolder) ticket.board.release(ticket);
    flight.end(ending);
    if (ending.loaded || !flight.plan.isReload) return;
    if (flight.isInitiator && !flight.call && !this.isClosed) this.backOff(flight);
    this.report(flight, ending.error);
  };

  /** The thread that runs a reload puts off the next. This is for one that failed without it. */
  private backOff({ ticket, key }: Flight<K, V>): void {
    try {
      ticket.board.backOffIfDue(key.packet, key.hash, this.host.now());
    } catch (error) {
      this.host.reportError(error, key.key);
    }
  }

  private runsHere(plan: Plan<K, V>, isBlocking: boolean): boolean {
    const { loader, prefersPool } = this.host;
    if (plan.load) return true;
    if (!loader) return false;
    // A blocked thread could never finish an async function, but the pool can.
    return !prefersPool || (isBlocking && !types.isAsyncFunction(loader.load));
  }

  /** A blocked thread and a pool thread run a queued load themselves, so neither can starve. */
  private steals(plan: Plan<K, V>, isBlocking: boolean): boolean {
    return (isBlocking || poolThread.isPoolThread) && this.runsHere(plan, isBlocking);
  }

  private run(flights: Flight<K, V>[], isBulk: boolean, deadlineMs: number): void {
    // Others may now wait for this thread, and it may have been too busy to keep its beacon lit.
    this.host.store.threads.rearm();
    if (!flights[0].ending) new Run(this.host, flights, isBulk, this.end).start(deadlineMs);
  }

  /** Runs a queued claim here, unless another thread has started it. */
  private start(flight: Flight<K, V>): void {
    const deadlineMs = deadlineAfter(this.host.loadSettings.timeoutMs);
    if (flight.ticket.board.start(flight.ticket, deadlineMs)) this.run([flight], false, deadlineMs);
  }

  private enqueue(flights: Flight<K, V>[], isBulk: boolean, isSuspect: boolean): void {
    const { store } = this.host;
    const [{ plan, key }] = flights;
    const tickets = flights.map((flight) => flight.ticket);
    try {
      if (!store.seats && store.members.elect(Role.LOADER) === 0) throw noLoader(key.key);
      postJob(isSuspect ? store.suspectJobs : store.jobs, tickets, { ...plan, isBulk });
      this.host.summonServer(false);
    } catch (error) {
      for (const flight of flights) {
        flight.ticket.board.giveUp(flight.ticket, store.threads.token);
        this.end(flight, { error });
      }
    }
  }

  private takeOver(flight: Flight<K, V>, status: ClaimStatus, isBlocking: boolean): void {
    const hasDied = status.state === ClaimState.RUNNING;
    if (hasDied && status.deaths > flight.earlierDeaths) {
      return this.abandon(flight, status, Outcome.DIED);
    }
    if (!flight.ticket.board.takeOver(flight.ticket, status)) return;
    flight.isInitiator = true;
    if (this.runsHere(flight.plan, isBlocking)) this.start(flight);
    else this.enqueue([flight], false, hasDied || status.isSuspect);
  }

  private hasOverrun({ deadlineMs, owner }: ClaimStatus): boolean {
    if (deadlineMs === Infinity) return false;
    const isPooled = this.host.store.seats?.all.some((seat) => seat.token === owner);
    return performance.now() > deadlineMs + (isPooled ? SUPERVISOR_GRACE_MS : 0);
  }

  /** Fails a load on behalf of a thread that cannot. */
  private abandon({ ticket }: Flight<K, V>, { owner }: ClaimStatus, outcome: Outcome): void {
    ticket.board.fail(ticket, owner, { outcome });
  }

  private endingOf({ key }: Flight<K, V>, result: LoadResult): Ending<V> {
    const { loadSettings, classes } = this.host;
    if (result.outcome === Outcome.VALUE && result.payload) {
      return { loaded: { packet: result.payload } };
    }
    return { error: errorOf(result, key.key, loadSettings.timeoutMs, classes) };
  }

  /** Advances the flight whenever its claim changes, and on each heartbeat. */
  private follow(flight: Flight<K, V>): void {
    if (flight.ending || flight.call || flight.isFollowed) return;
    flight.isFollowed = true;
    const sinceMs = performance.now();
    let asleepOn: Pending | undefined;
    const step = (): Pending | undefined => {
      const pending = this.advance(flight, false);
      if (!pending || asleepOn) return pending;
      asleepOn = pending;
      const sleep = Atomics.waitAsync(pending.words, pending.stateWord, pending.status.state);
      void Promise.resolve(sleep.value).then(() => {
        asleepOn = undefined;
        step();
      });
      return pending;
    };
    const check = (): void => {
      if (step()?.status.state !== ClaimState.QUEUED) return;
      this.summonFor(flight, performance.now() - sinceMs > POOL_START_PATIENCE_MS);
    };
    startChecking(check);
    flight.onEnd(() => {
      stopChecking(check);
      if (asleepOn) Atomics.notify(asleepOn.words, asleepOn.stateWord);
    });
    step();
  }
}

function isFresh<K, V>(flight: Flight<K, V>): boolean {
  return flight.needsLaunch && !flight.ending;
}
