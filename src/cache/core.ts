/**
 * What stands behind one cache object: its codecs, clock, loader and listener, wired to the read
 * path, the write path and loading. The public object drops it on `close()`.
 */
import { createKeyCodec } from '../codec/keys/keys.js';
import type { KeyCodec, ValueCodec } from '../codec/types.js';
import { createValueCodec } from '../codec/values/values.js';
import type { SharedLoads } from '../loading/claims/shared-loads.js';
import type { Job } from '../loading/jobs.js';
import { KeyLocator } from '../loading/key-locator.js';
import type { Load } from '../loading/load.js';
import { Loads } from '../loading/loads.js';
import { poolEnded } from '../loading/pool/launch.js';
import { type LoadTerms, type LocatedKey, USUAL_TERMS } from '../loading/terms.js';
import type { Loader } from '../loading/types.js';
import { Role } from '../memory/roster.js';
import { Cause } from '../store/removal.js';
import type { Store } from '../store/store.js';
import { CacheError } from '../support/errors.js';
import type { Packet } from '../support/packet.js';
import type { Handle, Membership } from '../sharing/membership.js';
import type { CacheObject } from '../sharing/open-objects.js';
import { CacheClock } from './cache-clock.js';
import { Backlog } from './removals/backlog.js';
import { Notifier } from './removals/notifier.js';
import type { ThreadOptions } from './options.js';
import { DecodedValues } from './reads/decoded-values.js';
import { type ReadHost, Reads } from './reads/reads.js';
import { WeakKeys, WeakValues } from './weak.js';
import { type WriteHost, Writes } from './writes.js';

/** How a cache object takes part. */
export interface Part {
  /** Whether its loader is meant to run on the pool. */
  prefersPool: boolean;
  /** Set on a pool thread, which does no duties for other threads and keeps no cache open. */
  isPoolThread: boolean;
}

export class Core<K, V> implements ReadHost<K, V>, WriteHost<K, V>, CacheObject {
  readonly store: Store;
  readonly sharedLoads: SharedLoads;
  readonly recordsStats: boolean;
  readonly roles: number;
  readonly keys: KeyCodec<K>;
  readonly values: ValueCodec<V>;
  readonly reads: Reads<K, V>;
  readonly writes: Writes<K, V>;
  readonly loads: Loads<K, V>;
  readonly backlog: Backlog;
  private readonly notifier: Notifier<K, V>;
  private readonly clock: CacheClock;
  private readonly locator: KeyLocator<K>;

  constructor(
    readonly membership: Membership,
    readonly options: ThreadOptions<K, V>,
    readonly loader: Loader<K, V> | undefined,
    { prefersPool, isPoolThread }: Part,
  ) {
    const { store, settings, shapes } = membership;
    const { plain } = settings;
    const { classes, codec } = options;
    const listener = isPoolThread ? undefined : options.removalListener;
    this.store = store;
    this.sharedLoads = membership.sharedLoads;
    this.recordsStats = store.roster.recordsStats;
    this.roles = isPoolThread
      ? 0
      : Role.OPEN | (loader ? Role.LOADER : 0) | (listener ? Role.LISTENER : 0);
    this.clock = new CacheClock(membership.clock ?? options.ticker);
    this.keys = plain.weakKeys ? new WeakKeys((key) => this.collect(key)) : createKeyCodec(classes);
    this.locator = new KeyLocator(this.keys, store, !!plain.weakKeys, !!classes);
    this.values = plain.weakValues
      ? new WeakValues((key, value) => this.collect(key, value))
      : createValueCodec({ classes, codec, shapes });
    if (listener || plain.weakKeys || plain.weakValues) store.keepsRemovals = true;
    this.backlog = new Backlog(store, (most) => membership.duties.deliverNotices(most));
    this.notifier = new Notifier(
      store,
      this.backlog,
      this.keys,
      this.values,
      listener,
      options.onError,
    );
    this.reads = new Reads(this, DecodedValues.of(store, !!plain.frozenValues));
    this.writes = new Writes(this, options, plain);
    this.loads = new Loads({
      store,
      shared: this.sharedLoads,
      settings: settings.load,
      loader,
      prefersPool,
      classes,
      keys: this.locator,
      clock: this.clock,
      reads: this.reads,
      writes: this.writes,
      notifier: this.notifier,
      backlog: this.backlog,
      servers: membership.duties,
    });
  }

  now(): number {
    return this.clock.now();
  }

  locate(key: K): LocatedKey<K> {
    return this.locator.locate(key);
  }

  peek(key: LocatedKey<K>, graceMs?: number): V | undefined {
    return this.reads.find(key, graceMs)?.value;
  }

  reload(key: LocatedKey<K>, terms: LoadTerms<K, V> | undefined): V | undefined {
    return this.reloadAll([key], terms ?? USUAL_TERMS, false)[0];
  }

  /** Starts the reloads of keys that are due. Returns the values of those that have finished here. */
  reloadAll(keys: LocatedKey<K>[], terms: LoadTerms<K, V>, mayBeBulk: boolean): (V | undefined)[] {
    return this.loads
      .reloadDue(keys, terms, mayBeBulk)
      .map((load) => this.loads.reloadedValue(load));
  }

  refreshEagerly(): void {
    this.loads.refreshEagerly();
  }

  removeCollected(key: Packet): void {
    if (this.values instanceof WeakValues) return this.collect(key.copy());
    throw new CacheError(
      'INVALID_VALUE',
      'A decode function returned undefined, which means absent. Return what was encoded.',
    );
  }

  dropStaleCopies(): void {
    this.reads.decoded.sweep();
  }

  deliverRemovals(): void {
    this.notifier.flush();
  }

  deliverNotices(most: number): void {
    this.notifier.deliverNotices(most);
  }

  reportError(error: unknown, key?: K): void {
    this.notifier.reportError(error, key);
  }

  serve(job: Job): Load<K, V>[] {
    return this.loads.serve(job);
  }

  /** Makes the totals exact and within their limits, after any death. */
  settle(): void {
    this.store.settle(() => this.now());
    this.deliverRemovals();
  }

  cleanUp(): void {
    if (this.keys instanceof WeakKeys) this.keys.sweep();
    if (this.values instanceof WeakValues) this.values.sweep();
    for (const { arena } of this.store.segments) arena.settle();
    this.writes.invalidator.finishPending();
    this.store.changes.forgetDeadWatchers();
    this.writes.removeExpired();
    this.dropStaleCopies();
    this.settle();
    for (const table of this.sharedLoads.tables) table.sweep();
    this.backlog.sweep();
    // A job's sender may have died before it woke the server.
    if (this.sharedLoads.queuedJobs() > 0) this.membership.duties.summonServer(false);
  }

  /** Lets other threads reach the cache. They may then rely on a creator's loader and listener. */
  share(): Handle {
    const { membership } = this;
    const { weakKeys, weakValues } = membership.settings.plain;
    if (weakKeys || weakValues) {
      const option = weakKeys ? 'weakKeys' : 'weakValues';
      throw new CacheError(
        'UNSUPPORTED',
        `A cache with ${option}() has no handle, because identity cannot cross threads. Use ` +
          'softValues() or a limit instead.',
      );
    }
    const isFirstShare = !membership.isShared;
    const handle = membership.share();
    membership.add(this);
    if (isFirstShare && this.roles > Role.OPEN) membership.pin(this);
    return handle;
  }

  /** Everything but the wait for the pool to end has happened by the time this returns. */
  close(): Promise<void> {
    const { store } = this;
    this.loads.close();
    if (this.roles & Role.LISTENER) this.membership.duties.deliverLastNotices(this);
    this.membership.remove(this);
    this.reads.decoded.clear();
    const { seats } = this.sharedLoads;
    const endsPool = seats?.host && this.roles !== 0 && store.roster.elect(Role.OPEN) === 0;
    return endsPool ? poolEnded(store, seats) : Promise.resolve();
  }

  /** Removes the entry of a collected key, or of a collected value if the entry still has it. */
  private collect(packet: Packet, value?: Packet): void {
    if (this.loads.isClosed) return;
    const hash = this.store.hash(packet);
    if (value && !this.reads.holds(packet, hash, value)) return;
    this.writes.remove({ packet, hash }, Cause.COLLECTED);
  }
}
