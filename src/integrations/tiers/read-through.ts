/**
 * What the cache in front calls on a miss: the server first, then the user's loader.
 *
 * Claiming a key gives its value, or a lease and a ticket, or word that another process is loading,
 * in which case the claim is repeated. The lease says who should load. The ticket says who may store:
 * every write destroys it, so a value loaded before a write can never land after it. A caller loads
 * all that it was granted before it waits for the rest, so overlapping batches cannot deadlock.
 *
 * The loader runs a round trip after the call, so it is given its own copy of the key as it was.
 */

import { performance } from 'node:perf_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { limitLifetime, LoaderCall } from '../../loading/context.js';
import { notPairs } from '../../loading/errors.js';
import type { LoadContext, Loader, LoadFunction } from '../../loading/types.js';
import { uniqueId, type Address } from './format.js';
import { InFlight } from './in-flight.js';
import type { Link } from './link.js';
import { msUntil } from './local/local-copies.js';
import { ignore, REFUSE_ALL, REFUSE_NONE, type Claim } from './remote-store.js';
import { UNSHARED_TTL_MS } from './local/unshared.js';

const FIRST_POLL_MS = 2;
const LONGEST_POLL_MS = 100;

/** One call from the cache in front. */
interface Job<K, V> {
  keys: K[];
  signal: AbortSignal;
  isReload: boolean;
  ttlMs: number;
  /** Calls the user's loader, and gives a value or `undefined` for each key. */
  produce(ours: Wanted<K, V>[]): Promise<(V | undefined)[]>;
}

/** One key of a job, and what is known of it so far. */
interface Wanted<K, V> {
  readonly address: Address<K>;
  refused: string;
  state: Claim['state'] | 'unreachable';
  ticket?: string;
  /** The server's record when the ticket was granted. */
  oldRecord?: Buffer | undefined;
  value?: V;
  expiresAtMs: number;
}

/** The loader for the cache in front. `readThrough` is asked for late, because it needs that cache. */
export function loaderThrough<K, V>(
  loader: Loader<K, V>,
  readThrough: () => ReadThrough<K, V>,
): Loader<K, V> {
  const through: Loader<K, V> = {
    load: (key, context) => readThrough().load(key, context, (own) => loader.load(own, context)),
    reload: (key, localValue, context) =>
      readThrough().reloadWith(loader, key, localValue, context),
  };
  // Without `loadAll` the cache loads side by side, and those requests travel together too.
  if (loader.loadAll)
    through.loadAll = (keys, context) => readThrough().loadAll(keys, context, loader);
  return through;
}

export class ReadThrough<K, V> {
  private readonly jobs = new InFlight();

  constructor(private readonly link: Link<K, V>) {}

  /** The server's value, or else what `load` gives. */
  load(key: K, context: LoadContext, load: LoadFunction<K, V>, ttlMs?: number): Promise<V> {
    return this.one(key, context, (own) => load(own, context), false, ttlMs);
  }

  /** What `load` gives, or the result of a reload that is running in another process. */
  reload(key: K, context: LoadContext, load: LoadFunction<K, V>, ttlMs?: number): Promise<V> {
    return this.one(key, context, (own) => load(own, context), true, ttlMs);
  }

  /**
   * A loader's `reload` may hand back the old value, and the local copy may be older than a write.
   * So it is given the value that the ticket vouches for, and the local one only with no ticket.
   */
  reloadWith(loader: Loader<K, V>, key: K, localValue: V, context: LoadContext): Promise<V> {
    const reload = (own: K, wanted: Wanted<K, V>): V | PromiseLike<V> => {
      if (!loader.reload) return loader.load(own, context);
      const old =
        wanted.ticket === undefined
          ? localValue
          : this.link.valueIn(wanted.address, wanted.oldRecord);
      return old === undefined ? loader.load(own, context) : loader.reload(own, old, context);
    };
    return this.one(key, context, reload, true);
  }

  async loadAll(keys: K[], context: LoadContext, loader: Loader<K, V>): Promise<[K, V][]> {
    const { format, store } = this.link;
    // Extra entries are left out: without a ticket they might land on top of a newer write.
    const produce = async (ours: Wanted<K, V>[]): Promise<(V | undefined)[]> => {
      const missing = ours.map(({ address }) => format.copyOfKey(address));
      const pairs = await loader.loadAll!(missing, context);
      if (!(Symbol.iterator in Object(pairs))) throw notPairs(pairs);
      const values = new Map<string, V>();
      for (const pair of pairs) {
        if (!Array.isArray(pair) || pair.length !== 2) throw notPairs(pairs);
        values.set(format.addressOf(pair[0]).name, pair[1]);
      }
      return ours.map(({ address }) => values.get(address.name));
    };
    const job = { keys, signal: context.signal, isReload: false, ttlMs: store.ttlMs, produce };
    return handOver(await this.run(job), context);
  }

  /** Resolves when every job has ended, which an abort makes them do soon. */
  drained(): Promise<void> {
    return this.jobs.drained();
  }

  private async one(
    key: K,
    context: LoadContext,
    load: (ownKey: K, wanted: Wanted<K, V>) => V | PromiseLike<V>,
    isReload: boolean,
    ttlMs = this.link.store.ttlMs,
  ): Promise<V> {
    const produce = async ([wanted]: Wanted<K, V>[]): Promise<V[]> => [
      await load(this.link.format.copyOfKey(wanted.address), wanted),
    ];
    const job = { keys: [key], signal: context.signal, isReload, ttlMs, produce };
    // A loader's `undefined` is passed on, for the cache to refuse.
    return handOver(await this.run(job), context)[0]?.[1];
  }

  private run(job: Job<K, V>): Promise<Wanted<K, V>[]> {
    return this.jobs.add(this.obtain(job));
  }

  private async obtain(job: Job<K, V>): Promise<Wanted<K, V>[]> {
    const { format, listener, copies } = this.link;
    const holder = uniqueId();
    const all = job.keys.map((key): Wanted<K, V> => {
      const refused = job.isReload ? REFUSE_ALL : REFUSE_NONE;
      return { address: format.addressOf(key), refused, state: 'busy', expiresAtMs: 0 };
    });
    await listener.started();
    let open = all;
    for (let pollMs = FIRST_POLL_MS; ; pollMs = Math.min(pollMs * 2, LONGEST_POLL_MS)) {
      job.signal.throwIfAborted();
      await Promise.all(open.map((wanted) => this.claim(wanted, holder)));
      const ours = open.filter(({ state }) => state === 'granted' || state === 'unreachable');
      if (ours.length > 0) await this.produce(job, ours, holder);
      open = open.filter(({ state }) => state === 'busy');
      if (open.length === 0) break;
      await sleep(pollMs);
    }
    await Promise.all(all.map(({ address }) => copies.noteLoad(address)));
    return all;
  }

  private async claim(wanted: Wanted<K, V>, holder: string): Promise<void> {
    const { store, thread } = this.link;
    for (;;) {
      let claim: Claim;
      try {
        claim = await store.claim(wanted.address.name, holder, wanted.refused);
      } catch (error) {
        wanted.state = 'unreachable';
        return thread.reportError(error, wanted.address.key);
      }
      wanted.state = claim.state;
      if (claim.state === 'granted') {
        wanted.ticket = claim.ticket;
        wanted.oldRecord = claim.oldRecord;
      }
      // A reload that finds another under way is content with that one's result.
      if (claim.state === 'busy' && wanted.refused === REFUSE_ALL) wanted.refused = claim.stamp;
      if (claim.state !== 'found') return;
      wanted.value = this.link.valueIn(wanted.address, claim.stored.record);
      wanted.expiresAtMs = claim.stored.expiresAtMs;
      if (wanted.value !== undefined) return;
      wanted.refused = claim.stored.stamp;
    }
  }

  /** Calls the loader under the leases, and stores what it gives. */
  private async produce(job: Job<K, V>, ours: Wanted<K, V>[], holder: string): Promise<void> {
    const { leases } = this.link;
    const leased = (): string[] =>
      ours.filter(({ ticket }) => ticket !== undefined).map(({ address }) => address.name);
    leases?.keepRenewing(holder, leased());
    try {
      job.signal.throwIfAborted();
      const load = (): Promise<(V | undefined)[]> => job.produce(ours);
      // The cache spots a cycle by its stack of loader calls, which the round trip has unwound.
      const loading = LoaderCall.enclosing(job.signal)?.enter(load) ?? load();
      const values = await untilAborted(loading, job.signal);
      const records = values.map((value, i) => this.recordFor(ours[i].address, value));
      await Promise.all(
        ours.map(async (wanted, i) => {
          wanted.value = values[i];
          if (records[i]) await this.commit(job, wanted, records[i]);
        }),
      );
    } finally {
      leases?.stopRenewing(holder);
      await leases?.release(holder, leased());
    }
  }

  /** Nothing for a value that the cache in front will refuse. It says why to that key's callers. */
  private recordFor(address: Address<K>, value: V | undefined): Buffer | undefined {
    if (value === undefined) return undefined;
    try {
      this.link.checkEntry(address.key, value);
    } catch {
      return undefined;
    }
    return this.link.format.encodeRecord(address, value);
  }

  /** Offers a loaded value to the server, and decides how long the local copy may live. */
  private async commit(job: Job<K, V>, wanted: Wanted<K, V>, record: Buffer): Promise<void> {
    const { store, unshared, thread } = this.link;
    const { address, ticket } = wanted;
    const startMs = performance.now();
    if (ticket !== undefined) {
      try {
        const isStored = await (job.isReload
          ? this.commitReload(address, ticket, record, job.ttlMs)
          : store.commit(address.name, ticket, record, job.ttlMs));
        // Only now, so that a failure leaves the lease to be released.
        wanted.ticket = undefined;
        wanted.expiresAtMs = isStored ? startMs + job.ttlMs : 0;
        return;
      } catch (error) {
        thread.reportError(error, address.key);
      }
    }
    wanted.expiresAtMs = performance.now() + Math.min(job.ttlMs, UNSHARED_TTL_MS);
    unshared.add(address);
  }

  /** Unlike a first load, a reload replaces a value of which other processes hold copies. */
  private async commitReload(
    address: Address<K>,
    ticket: string,
    record: Buffer,
    ttlMs: number,
  ): Promise<boolean> {
    const { store, format, origin } = this.link;
    const message = format.encodeMessage({ origin: origin.beginWrite(), address });
    let isStored = false;
    try {
      return (isStored = await store.commit(address.name, ticket, record, ttlMs, message));
    } catch (error) {
      origin.disown();
      throw error;
    } finally {
      if (isStored) this.jobs.add(this.confirmReload(address, record)).catch(ignore);
      else origin.endWrite();
    }
  }

  /**
   * The cache discards a reload's result if the key was written meanwhile, perhaps with the server's
   * older value. This process ignores its own message, so it has to look for itself.
   */
  private async confirmReload(address: Address<K>, record: Buffer): Promise<void> {
    const { copies, format, origin } = this.link;
    try {
      await nextTurn();
      await copies.dropUnless(address, (held) => format.encodeRecord(address, held).equals(record));
    } finally {
      origin.endWrite();
    }
  }
}

/** The entries for the cache in front, each limited to the life that it has left on the server. */
function handOver<K, V>(all: Wanted<K, V>[], context: LoadContext): [K, V][] {
  const entries: [K, V][] = [];
  for (const { address, value, expiresAtMs } of all) {
    if (value === undefined) continue;
    if (expiresAtMs !== Infinity) limitLifetime(context, address.key, msUntil(expiresAtMs));
    entries.push([address.key, value]);
  }
  return entries;
}

/** A loader may ignore its signal, and must not keep its leases by doing so. */
function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(signal.reason);
    if (signal.aborted) onAbort();
    signal.addEventListener('abort', onAbort);
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort));
  });
}
