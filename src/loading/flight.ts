import { threadId } from 'node:worker_threads';
import type { Ticket } from '../store/load-board.js';
import { threadLocal } from '../threads/thread-local.js';
import type { LoaderCall } from './context.js';
import type { Loaded, LocatedKey, Plan } from './host.js';

/** How a load ended, as this thread knows it. */
export type Ending<V> = { loaded: Loaded<V> } | { loaded?: undefined; error: unknown };

const ids = threadLocal('load ids', () => ({ last: 0 }));

/** An id that no other load in flight in the process has. */
export function nextLoadId(): number {
  ids.last = (ids.last % (2 ** 32 - 1)) + 1;
  return (threadId % 2 ** 21) * 2 ** 32 + ids.last;
}

/** One cache object's part in one load: it runs it or waits for it, for any number of callers. */
export class Flight<K, V> {
  ending: Ending<V> | undefined;
  /** The loader's call, if it runs here. */
  call: LoaderCall | undefined;
  /** Whether this flight holds the claim, and so must let it go. */
  isHolder = false;
  /** Set from the claim's creation until its load is started or queued. */
  needsLaunch = false;
  /** Whether this flight set the load going, and so reports a failure that has no caller. */
  isInitiator = false;
  /** Whether its failure has gone to `onError`, which happens once. */
  isReported = false;
  /** Set once it is woken by changes to its claim. */
  isFollowed = false;
  /** The deaths that the load had met when this flight joined it. */
  earlierDeaths = 0;
  private listeners: Set<(ending: Ending<V>) => void> | undefined;

  constructor(
    readonly ticket: Ticket,
    readonly key: LocatedKey<K>,
    readonly plan: Plan<K, V>,
  ) {}

  /** Calls `listener` as the flight ends, or at once if it has. */
  onEnd(listener: (ending: Ending<V>) => void): void {
    if (this.ending) listener(this.ending);
    else (this.listeners ??= new Set()).add(listener);
  }

  offEnd(listener: (ending: Ending<V>) => void): void {
    this.listeners?.delete(listener);
  }

  /** Never rejects. */
  ended(): Promise<Ending<V>> {
    return new Promise((resolve) => this.onEnd(resolve));
  }

  end(ending: Ending<V>): void {
    this.ending = ending;
    if (this.listeners) for (const listener of this.listeners) listener(ending);
  }
}

/**
 * Flights by id. The newest is kept out of the `Map`, so a load that ends before the next begins
 * never touches it: a `Map` that is filled and emptied all the time makes garbage that outlives
 * collections, and so grows the thread's heap by tens of megabytes.
 */
export class FlightIndex<K, V> {
  private newest: Flight<K, V> | undefined;
  private readonly older = new Map<number, Flight<K, V>>();

  get(id: number): Flight<K, V> | undefined {
    return this.newest?.ticket.id === id ? this.newest : this.older.get(id);
  }

  add(flight: Flight<K, V>): void {
    if (this.newest) this.older.set(this.newest.ticket.id, this.newest);
    this.newest = flight;
  }

  delete(flight: Flight<K, V>): void {
    if (flight === this.newest) this.newest = undefined;
    else this.older.delete(flight.ticket.id);
  }

  all(): Flight<K, V>[] {
    return [...this.older.values(), ...(this.newest ? [this.newest] : [])];
  }
}
