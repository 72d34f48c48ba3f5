/**
 * What the cache in front calls on a miss: the server first, then the user's loader.
 *
 * Claiming a key gives its value, or a lease and a commit token, or word that another process is
 * loading, in which case the claim is repeated. The lease says who should load. The token says who may
 * store: every write destroys it, so a value loaded before a write can never land after it. A caller
 * loads all that it was granted before it waits for the rest, so overlapping batches cannot deadlock.
 *
 * The loader runs a round trip after the call, so it is given its own copy of the key as it was.
 */

import { performance } from 'node:perf_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { enclosingLoader, isReloadIn, limitLifetime, tagResult } from '../../loading/context.js';
import { notPairs } from '../../loading/errors.js';
import type { WriteTerms } from '../../loading/terms.js';
import type { LoadContext, Loader, LoadFunction } from '../../loading/types.js';
import { ignore } from '../../support/ignore.js';
import { uniqueId, type Address } from './format.js';
import { InFlight } from './in-flight.js';
import type { Link } from './link.js';
import { msUntil } from './local/local-copies.js';
import {
  NO_TAGS,
  REFUSE_ALL,
  REFUSE_NONE,
  type Claim,
  type Content,
  type Stored,
  type CheckedTags,
  type Write,
} from './remote-store.js';
import { UNSHARED_TTL_MS } from './local/unshared.js';

const FIRST_POLL_MS = 2;
const LONGEST_POLL_MS = 100;

/** One call from the cache in front. */
interface Job<K, V> extends WriteTerms {
  keys: K[];
  signal: AbortSignal;
  isReload(index: number): boolean;
  /** Calls the user's loader, and gives a value or `undefined` for each key. */
  produce(ours: Wanted<K, V>[]): Promise<(V | undefined)[]>;
}

/** One key of a job, and what is known of it so far. */
interface Wanted<K, V> {
  readonly address: Address<K>;
  /** The key for the loader. */
  readonly ownKey: () => K;
  readonly isReload: boolean;
  refused: string;
  /** A key that could not be claimed is `absent` from the server, or else `unknown`. */
  state: Claim['state'] | 'absent' | 'unknown';
  commitToken?: string;
  /** The server's entry when the commit token was granted. */
  old?: Content | undefined;
  value?: V;
  /** Until there is a value, those that a reload would keep. Unset if the builder's function threw. */
  tags: CheckedTags | undefined;
  expiresAtMs: number;
  /** Set if the server did not take the loaded value. */
  isUnshared?: boolean;
}

/** The loader for the cache in front. `readThrough` is asked for late, because it needs that cache. */
export function loaderThrough<K, V>(
  loader: Loader<K, V>,
  batchesLoads: boolean,
  readThrough: () => ReadThrough<K, V>,
): Loader<K, V> {
  const through: Loader<K, V> = {
    load: (key, context) => readThrough().load(key, context, (own) => loader.load(own, context)),
  };
  // A loader with `reload` is left out of batches. Without one, `load` and `loadAll` do its work.
  if (loader.reload || !batchesLoads) {
    through.reload = (key, localValue, context) =>
      readThrough().reloadWith(loader, key, localValue, context);
  }
  // Without `loadAll` the cache loads side by side, and those requests travel together too.
  if (loader.loadAll)
    through.loadAll = (keys, context) => readThrough().loadAll(keys, context, loader);
  return through;
}

export class ReadThrough<K, V> {
  private readonly jobs = new InFlight();

  constructor(private readonly link: Link<K, V>) {}

  /** The server's value, or else what `load` gives. A reload takes only a value newer than itself. */
  load(key: K, context: LoadContext, load: LoadFunction<K, V>, terms?: WriteTerms): Promise<V> {
    return this.one(key, context, (own) => load(own, context), isReloadIn(context, 0), terms);
  }

  /**
   * A loader's `reload` may hand back the old value, and the local copy may be older than a write.
   * So it is given the value that came with the commit token, and the local one only with no token.
   */
  reloadWith(loader: Loader<K, V>, key: K, localValue: V, context: LoadContext): Promise<V> {
    const reload = (own: K, wanted: Wanted<K, V>): V | PromiseLike<V> => {
      if (!loader.reload) return loader.load(own, context);
      const old =
        wanted.commitToken === undefined
          ? localValue
          : this.link.valueIn(wanted.address, wanted.old?.record);
      return old === undefined ? loader.load(own, context) : loader.reload(own, old, context);
    };
    return this.one(key, context, reload, true);
  }

  async loadAll(keys: K[], context: LoadContext, loader: Loader<K, V>): Promise<[K, V][]> {
    const { format } = this.link;
    // Extra entries are left out: without a commit token they might land on top of a newer write.
    const produce = async (ours: Wanted<K, V>[]): Promise<(V | undefined)[]> => {
      const missing = ours.map(({ ownKey }) => ownKey());
      const pairs = await loader.loadAll!(missing, context);
      if (!(Symbol.iterator in Object(pairs))) throw notPairs(pairs);
      const values = new Map<string, V>();
      for (const pair of pairs) {
        if (!Array.isArray(pair) || pair.length !== 2) throw notPairs(pairs);
        values.set(format.addressOf(pair[0]).name, pair[1]);
      }
      return ours.map(({ address }) => values.get(address.name));
    };
    const job = {
      keys,
      signal: context.signal,
      isReload: (index: number) => isReloadIn(context, index),
      produce,
    };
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
    terms?: WriteTerms,
  ): Promise<V> {
    const produce = async ([wanted]: Wanted<K, V>[]): Promise<V[]> => [
      await load(wanted.ownKey(), wanted),
    ];
    const job = {
      keys: [key],
      signal: context.signal,
      isReload: () => isReload,
      ...terms,
      produce,
    };
    // A loader's `undefined` is passed on, for the cache to refuse.
    return handOver(await this.run(job), context)[0]?.[1];
  }

  private run(job: Job<K, V>): Promise<Wanted<K, V>[]> {
    return this.jobs.add(this.obtain(job));
  }

  private async obtain(job: Job<K, V>): Promise<Wanted<K, V>[]> {
    const { format, listener, copies } = this.link;
    const holder = uniqueId();
    const all = job.keys.map((key, index): Wanted<K, V> => {
      const isReload = job.isReload(index);
      const refused = isReload ? REFUSE_ALL : REFUSE_NONE;
      const address = format.addressOf(key);
      const ownKey = format.keeperOf(key, address);
      const tags = (isReload && this.link.tagsOfCopy(key)) || NO_TAGS;
      return { address, ownKey, isReload, refused, tags, state: 'busy', expiresAtMs: 0 };
    });
    await listener.started();
    const wasDeaf = copies.isDeaf;
    let open = all;
    for (let pollMs = FIRST_POLL_MS; ; pollMs = Math.min(pollMs * 2, LONGEST_POLL_MS)) {
      job.signal.throwIfAborted();
      await Promise.all(open.map((wanted) => this.claim(wanted, holder)));
      const ours = open.filter(({ state }) => state !== 'found' && state !== 'busy');
      if (ours.length > 0) await this.produce(job, ours, holder);
      open = open.filter(({ state }) => state === 'busy');
      if (open.length === 0) break;
      await sleep(pollMs);
    }
    await Promise.all(all.map(({ address }) => copies.noteLoad(address)));
    for (const wanted of wasDeaf ? all : []) {
      wanted.expiresAtMs = copies.endIfDeaf(wanted.expiresAtMs, wanted.isUnshared);
    }
    return all;
  }

  private async claim(wanted: Wanted<K, V>, holder: string): Promise<void> {
    const { store, thread } = this.link;
    for (;;) {
      let claim: Claim;
      try {
        claim = await store.claim(wanted.address.name, holder, wanted.refused);
      } catch (error) {
        thread.reportError(error, wanted.address.key);
        return this.readUnclaimed(wanted);
      }
      wanted.state = claim.state;
      if (claim.state === 'granted') {
        wanted.commitToken = claim.commitToken;
        wanted.old = claim.old;
        if (wanted.isReload && claim.old) wanted.tags = claim.old.tags;
      }
      // A reload that finds another under way is content with that one's result.
      if (claim.state === 'busy' && wanted.refused === REFUSE_ALL) wanted.refused = claim.stamp;
      if (claim.state !== 'found') return;
      if (this.take(wanted, claim.stored)) return;
      wanted.refused = claim.stored.stamp;
    }
  }

  /** A server that grants no lease may still be readable. If it is not, this costs no wait. */
  private async readUnclaimed(wanted: Wanted<K, V>): Promise<void> {
    wanted.state = 'absent';
    if (wanted.refused !== REFUSE_NONE) return;
    try {
      const stored = await this.link.store.read(wanted.address.name);
      if (stored && this.take(wanted, stored)) wanted.state = 'found';
    } catch {
      wanted.state = 'unknown';
    }
  }

  /** Takes the server's value, and says whether it will do. */
  private take(wanted: Wanted<K, V>, stored: Stored): boolean {
    wanted.value = this.link.valueIn(wanted.address, stored.record);
    if (wanted.value === undefined) return false;
    wanted.expiresAtMs = stored.expiresAtMs;
    wanted.tags = stored.tags;
    return true;
  }

  /** Calls the loader under the leases, and stores what it gives. */
  private async produce(job: Job<K, V>, ours: Wanted<K, V>[], holder: string): Promise<void> {
    const { leases } = this.link;
    const leased = (): string[] =>
      ours
        .filter(({ commitToken }) => commitToken !== undefined)
        .map(({ address }) => address.name);
    leases?.keepRenewing(holder, leased());
    try {
      const mark = this.needsMark(job, ours) ? await this.mark() : undefined;
      job.signal.throwIfAborted();
      const load = (): Promise<(V | undefined)[]> => job.produce(ours);
      // The cache spots a cycle by its stack of loader calls, which the round trip has unwound.
      const loading = enclosingLoader(job.signal)?.enter(load) ?? load();
      const values = await untilAborted(loading, job.signal);
      const records = values.map((value, i) => this.recordFor(job, ours[i], value));
      await Promise.all(
        ours.map(async (wanted, i) => {
          wanted.value = values[i];
          if (records[i]) await this.commit(job, wanted, records[i], mark);
        }),
      );
    } finally {
      leases?.stopRenewing(holder);
      await leases?.release(holder, leased());
    }
  }

  /** Whether a result that may be stored may have tags. Other loads ask nothing of the server. */
  private needsMark(job: Job<K, V>, ours: Wanted<K, V>[]): boolean {
    const mayHaveTags = ({ tags }: Wanted<K, V>): boolean =>
      job.tags ? job.tags.length > 0 : !!this.link.tagsFor || !!tags?.length;
    return ours.some((wanted) => wanted.commitToken !== undefined && mayHaveTags(wanted));
  }

  private async mark(): Promise<number | undefined> {
    try {
      return await this.link.store.tags?.mark();
    } catch (error) {
      this.link.thread.reportError(error);
      return undefined;
    }
  }

  /** Nothing for a value that the cache in front will refuse. It says why to that key's callers. */
  private recordFor(
    job: Job<K, V>,
    wanted: Wanted<K, V>,
    value: V | undefined,
  ): Buffer | undefined {
    if (value === undefined) return undefined;
    const { address, tags: kept } = wanted;
    wanted.tags = undefined;
    try {
      wanted.tags = job.tags ?? this.link.tagsFor?.(address.key, value) ?? kept;
      this.link.checkEntry(address.key, value);
    } catch {
      return undefined;
    }
    return this.link.format.encodeRecord(address, value);
  }

  /** Offers a loaded value to the server, and decides how long the local copy may live. */
  private async commit(
    job: Job<K, V>,
    wanted: Wanted<K, V>,
    record: Buffer,
    mark: number | undefined,
  ): Promise<void> {
    const { store, unshared, thread } = this.link;
    const { address, commitToken } = wanted;
    const ttlMs = this.link.serverTtlMs(address.key, wanted.value!, job.ttlMs ?? store.ttlMs);
    const tagging = this.link.taggingOf(address, wanted.tags!, mark);
    const startMs = performance.now();
    if (commitToken !== undefined && (!tagging || mark !== undefined)) {
      const write = { record, ttlMs, tagging };
      try {
        const isStored = await (wanted.isReload
          ? this.commitReload(address, commitToken, write)
          : store.commit(address.name, commitToken, write));
        // Otherwise the lease is left to be released.
        if (isStored || !tagging) wanted.commitToken = undefined;
        wanted.expiresAtMs = isStored ? startMs + ttlMs : 0;
        if (!wanted.isReload && unshared.keepsAfterCommit(address, isStored)) {
          wanted.expiresAtMs = startMs + Math.min(ttlMs, UNSHARED_TTL_MS);
          unshared.add(address);
        }
        return;
      } catch (error) {
        thread.reportError(error, address.key);
      }
    }
    wanted.expiresAtMs = performance.now() + Math.min(ttlMs, UNSHARED_TTL_MS);
    wanted.isUnshared = true;
    if (wanted.state === 'unknown') unshared.add(address);
  }

  /** Unlike a first load, a reload replaces a value of which other processes hold copies. */
  private async commitReload(
    address: Address<K>,
    commitToken: string,
    write: Write,
  ): Promise<boolean> {
    const { store, format, origin } = this.link;
    const message = format.encodeMessage({ origin: origin.beginWrite(), address });
    let isStored = false;
    try {
      return (isStored = await store.commit(address.name, commitToken, { ...write, message }));
    } catch (error) {
      origin.disown();
      throw error;
    } finally {
      if (isStored) this.jobs.add(this.confirmReload(address, write.record)).catch(ignore);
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

/** The entries for the cache in front, each with its tags and the life that it has left on the server. */
function handOver<K, V>(all: Wanted<K, V>[], context: LoadContext): [K, V][] {
  const entries: [K, V][] = [];
  for (const { address, value, tags, expiresAtMs } of all) {
    if (value === undefined) continue;
    if (expiresAtMs !== Infinity) limitLifetime(context, address.key, msUntil(expiresAtMs));
    if (tags) tagResult(context, address.key, tags);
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
