/** A caller's side of a load: waiting for a flight, with a promise or by blocking, and its result. */
import { setImmediate } from 'node:timers/promises';
import { ClaimState } from '../store/claims.js';
import { Role } from '../memory/roster.js';
import { SeatState } from '../store/seats.js';
import type { Packet } from '../support/packet.js';
import { NO_RUNNER, threadNode } from '../threads/wait-graph.js';
import { awaitAlive, awaitEnd, endOf, type Ties } from './awaiting.js';
import { LoaderCall } from './context.js';
import { recursiveLoad, wouldBlock } from './errors.js';
import { type Ending, Flight } from './flight.js';
import { Flights, type Pending } from './flights.js';
import type { LoadHost, LocatedKey, Plan } from './host.js';
import {
  type AllWaits,
  atOneInstant,
  linkThread,
  linkToClaim,
  type Wait,
} from './waiting/waits.js';

const BLOCKED_CHECK_MS = 10;
/** Loaders that call `get` before their first `await` nest on the stack. Past this they do not. */
const DEEPEST_ASYNC_NESTING = 64;

export class Loads<K, V> {
  readonly flights: Flights<K, V>;

  constructor(private readonly host: LoadHost<K, V>) {
    this.flights = new Flights(host);
  }

  /** The value of a key that has just missed. */
  async get(key: LocatedKey<K>, plan: Plan<K, V>, signal?: AbortSignal): Promise<V> {
    const parent = LoaderCall.enclosing(signal);
    if (LoaderCall.depth() >= DEEPEST_ASYNC_NESTING) await setImmediate();
    const opened = this.flights.open(key, plan, 'absent');
    if (!(opened instanceof Flight)) return this.present(key, opened);
    const wait = this.link(opened, parent);
    this.flights.proceed([opened]);
    const ending = opened.ending ?? (await awaitEnd(opened, signal, wait));
    wait?.unlink();
    return this.resultOf(opened, ending);
  }

  /** The values of distinct keys that have just missed, in their order. */
  async getAll(keys: LocatedKey<K>[], signal?: AbortSignal): Promise<V[]> {
    const parent = LoaderCall.enclosing(signal);
    if (LoaderCall.depth() >= DEEPEST_ASYNC_NESTING) await setImmediate();
    const results: (V | Promise<V>)[] = [];
    const ties: Ties = [];
    try {
      this.openAll(keys, {}, 'absent', (key, opened) => {
        if (!(opened instanceof Flight)) return void results.push(this.present(key, opened));
        ties.push(this.link(opened, parent));
        results.push(endOf(opened, ties).then((ending) => this.resultOf(opened, ending)));
      });
    } catch (error) {
      results.push(Promise.reject(error));
    }
    return awaitAlive(Promise.all(results), signal, ties);
  }

  /** The value of a key that has just missed, blocking. */
  getSync(key: LocatedKey<K>, plan: Plan<K, V>): V {
    const flight = this.flights.open(key, plan, 'absent', true);
    if (!(flight instanceof Flight)) return this.present(key, flight);
    const parent = LoaderCall.enclosing();
    const wait = this.link(flight, parent);
    try {
      this.flights.launch([flight]);
      while (!flight.ending) {
        const pending = this.flights.advance(flight, true);
        if (pending) this.block(flight, pending, parent);
        else if (!flight.ending) throw wouldBlock(key.key);
      }
    } finally {
      wait?.unlink();
      // A load that this caller has given up on still needs someone to see it through.
      if (!flight.ending) this.flights.proceed([flight]);
    }
    return this.resultOf(flight, flight.ending);
  }

  /** Reloads a key, or joins its load, and resolves when that has ended. */
  async refresh(key: LocatedKey<K>): Promise<void> {
    let flight: Flight<K, V>;
    let wait: Wait | undefined;
    try {
      flight = this.flights.open(key, { isReload: true }, 'always') as Flight<K, V>;
      wait = this.link(flight, LoaderCall.enclosing());
    } catch (error) {
      return this.host.reportError(error, key.key);
    }
    this.flights.proceed([flight]);
    await awaitEnd(flight, undefined, wait);
  }

  /** Starts reloads of those keys that are still due one, and returns each key's flight. */
  reloadDue(
    keys: LocatedKey<K>[],
    plan: Plan<K, V>,
    mayBatch: boolean,
  ): (Flight<K, V> | undefined)[] {
    const flights: (Flight<K, V> | undefined)[] = [];
    const note = (_: unknown, opened: unknown): void => {
      flights.push(opened instanceof Flight ? (opened as Flight<K, V>) : undefined);
    };
    try {
      this.openAll(keys, { ...plan, isReload: true }, 'due', note, mayBatch);
    } catch (error) {
      if (!this.flights.isClosed) this.host.reportError(error, keys[flights.length]?.key);
    }
    return flights;
  }

  /** Claims all the keys for one `loadAll`, or else launches each before claiming the next. */
  private openAll(
    keys: LocatedKey<K>[],
    plan: Plan<K, V>,
    when: 'absent' | 'due',
    onOpen: (key: LocatedKey<K>, opened: Flight<K, V> | Packet | undefined) => void,
    mayBatch = true,
  ): void {
    const isBulk = mayBatch && this.flights.loadsInBulk(plan);
    const unlaunched: Flight<K, V>[] = [];
    try {
      for (const key of keys) {
        const opened = this.flights.open(key, plan, when);
        if (opened instanceof Flight) unlaunched.push(opened);
        onOpen(key, opened);
        if (!isBulk) this.flights.proceed(unlaunched.splice(0));
      }
    } finally {
      this.flights.proceed(unlaunched, isBulk);
    }
  }

  /** Records that `parent` waits for the flight. Throws if the flight is waiting for `parent`. */
  private link(flight: Flight<K, V>, parent: LoaderCall | undefined): Wait | undefined {
    if (!parent || parent.isOver) return undefined;
    const server = flight.isHolder ? this.serverNode() : NO_RUNNER;
    const from = parent.node();
    const wait = linkToClaim(this.host.store.threads, from, flight.ticket, server);
    if (!wait || !atOneInstant((waits) => waits.needsLoad(flight.ticket.id, from))) return wait;
    wait.unlink();
    this.flights.proceed([flight]);
    throw recursiveLoad(flight.key.key);
  }

  /** Sleeps until the load changes or it is time to check on it. Throws if it can never end. */
  private block(flight: Flight<K, V>, pending: Pending, parent: LoaderCall | undefined): void {
    const { threads } = this.host.store;
    const { id } = flight.ticket;
    const isQueued = pending.status.state === ClaimState.QUEUED;
    if (isQueued) this.flights.summonFor(flight, true);
    const server = isQueued ? this.serverNode() : NO_RUNNER;
    const wait = flight.ending ? undefined : linkThread(threads, flight.ticket, server);
    if (!wait) return;
    try {
      const from = parent?.node();
      // A cycle that closed between the two checks would pass for a deadlock.
      const refusal = atOneInstant((waits) => {
        if (from !== undefined && waits.needsLoad(id, from)) return recursiveLoad;
        const isStuck =
          wait.runner === NO_RUNNER ? this.poolNeedsThisThread(waits) : waits.awaitsItself();
        return isStuck ? wouldBlock : undefined;
      });
      if (refusal) throw refusal(flight.key.key);
      threads.rearm();
      Atomics.wait(pending.words, pending.stateWord, pending.status.state, BLOCKED_CHECK_MS);
    } finally {
      wait.unlink();
    }
  }

  /** The node of the thread that will run a queued load, unless that is the pool's job. */
  private serverNode(): number {
    const { threads, seats, members } = this.host.store;
    const server = seats ? 0 : members.elect(Role.LOADER);
    return server === 0 ? NO_RUNNER : threadNode(threads.threadIdOf(server));
  }

  /** Whether every thread of a full pool is blocked, waiting for this one. */
  private poolNeedsThisThread(waits: AllWaits): boolean {
    const { seats, threads } = this.host.store;
    return !!seats?.all.every(
      (seat) =>
        seat.state === SeatState.SERVING &&
        waits.needsThisThread(threadNode(threads.threadIdOf(seat.token))),
    );
  }

  private present(key: LocatedKey<K>, packet: Packet | undefined): V {
    return this.host.copyOfLoaded(key, { packet: packet as Packet });
  }

  /** The caller's own copy of the value. After a failure, a stale value if there is one. */
  private resultOf(flight: Flight<K, V>, ending: Ending<V>): V {
    const { host } = this;
    if (ending.loaded) return host.copyOfLoaded(flight.key, ending.loaded);
    const graceMs = this.flights.isClosed ? undefined : host.store.config.staleIfErrorMs;
    const stale = graceMs === undefined ? undefined : host.peek(flight.key, graceMs);
    if (stale === undefined) throw ending.error;
    this.flights.report(flight, ending.error);
    return stale;
  }
}
