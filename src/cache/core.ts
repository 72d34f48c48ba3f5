/**
 * What stands behind one cache object: its codecs, clock, loader and listener, wired to the read
 * path, the write path and loading. The public object drops it on `close()`.
 */
import { performance } from 'node:perf_hooks';
import { copyKey } from '../codec/keys/key-copy.js';
import { createKeyCodec } from '../codec/keys/keys.js';
import type { Classes, KeyCodec, ValueCodec } from '../codec/types.js';
import { createValueCodec } from '../codec/values/values.js';
import type { Flight } from '../loading/flight.js';
import type { Loaded, LoadHost, LoadSettings, LocatedKey, Plan } from '../loading/host.js';
import type { Job } from '../loading/jobs.js';
import { Loads } from '../loading/loads.js';
import { poolEnded } from '../loading/pool/launch.js';
import type { Loader } from '../loading/types.js';
import { Role } from '../memory/roster.js';
import type { Draft } from '../store/records.js';
import { Cause } from '../store/removal.js';
import type { Store } from '../store/store.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import type { Packet } from '../support/packet.js';
import type { Handle, Member, Membership } from './membership.js';
import { Notifier } from './removals/notifier.js';
import type { ThreadOptions } from './options.js';
import { type ReadHost, Reads } from './reads/reads.js';
import type { Ticker } from './types.js';
import { WeakKeys, WeakValues } from './weak.js';
import { type WriteHost, Writes } from './writes.js';

const EAGER_RELOADS_PER_SEGMENT = 1024;
/** The longest that a round of eager reloads holds up the next. */
const LONGEST_EAGER_ROUND_MS = 1000;

/** How a cache object takes part. */
export interface Part {
  /** Whether its loader is meant to run on the pool. */
  prefersPool: boolean;
  /** Set on a pool thread, which does no duties for other threads and keeps no cache open. */
  isGuest: boolean;
}

export class Core<K, V> implements LoadHost<K, V>, ReadHost<K, V>, WriteHost<K, V>, Member {
  readonly store: Store;
  readonly loadSettings: LoadSettings;
  readonly classes: Classes | undefined;
  readonly prefersPool: boolean;
  readonly recordsStats: boolean;
  readonly roles: number;
  readonly keys: KeyCodec<K>;
  readonly values: ValueCodec<V>;
  readonly reads: Reads<K, V>;
  readonly writes: Writes<K, V>;
  readonly loads: Loads<K, V>;
  private readonly notifier: Notifier<K, V>;
  private readonly ticker: Ticker | undefined;
  private eagerRound: { reloads: number; startedAtMs: number } | undefined;

  constructor(
    readonly membership: Membership,
    readonly options: ThreadOptions<K, V>,
    readonly loader: Loader<K, V> | undefined,
    { prefersPool, isGuest }: Part,
  ) {
    const { store, settings, shapes } = membership;
    const { plain } = settings;
    const { classes, codec } = options;
    const listener = isGuest ? undefined : options.removalListener;
    this.store = store;
    this.loadSettings = settings.load;
    this.classes = classes;
    this.recordsStats = store.members.recordsStats;
    this.prefersPool = prefersPool;
    this.roles = isGuest
      ? 0
      : Role.OPEN | (loader ? Role.LOADER : 0) | (listener ? Role.LISTENER : 0);
    this.ticker = membership.clock ?? options.ticker;
    this.keys = plain.weakKeys ? new WeakKeys((key) => this.collect(key)) : createKeyCodec(classes);
    this.values = plain.weakValues
      ? new WeakValues((key, value) => this.collect(key, value))
      : createValueCodec({ classes, codec, shapes });
    if (listener || plain.weakKeys || plain.weakValues) store.keepsRemovals = true;
    this.notifier = new Notifier(store, this.keys, this.values, listener, options.onError);
    this.reads = new Reads(this, membership.decoded);
    this.writes = new Writes(this, options, plain.expireAfterWriteMs ?? Infinity);
    this.loads = new Loads(this);
  }

  now(): number {
    return this.ticker === undefined ? performance.now() : checkedTime(this.ticker.read());
  }

  locate(key: K): LocatedKey<K> {
    const encoded = this.keys.encode(key);
    const packet = typeof key === 'object' ? encoded : encoded.copy();
    return { key, packet, hash: this.store.hash(packet) };
  }

  retain(located: LocatedKey<K>): LocatedKey<K> {
    if (typeof located.key !== 'object' || this.keys instanceof WeakKeys) return located;
    return { ...located, key: copyKey(located.key) };
  }

  draft(key: LocatedKey<K>, value: V, ttlMs?: number): Draft {
    return this.writes.draft(key.key, key, value, ttlMs);
  }

  copyOfLoaded(key: LocatedKey<K>, loaded: Loaded<V>): V {
    if (this.values instanceof WeakValues && loaded.original) return loaded.original;
    return this.reads.loadedValue(key, loaded);
  }

  peek(key: LocatedKey<K>, graceMs?: number): V | undefined {
    return this.reads.find(key, graceMs)?.value;
  }

  reload(key: LocatedKey<K>, plan: Plan<K, V> | undefined): V | undefined {
    return this.reloadAll([key], plan ?? {}, false)[0];
  }

  /** Starts the reloads of keys that are due. Returns the values of those that have finished here. */
  reloadAll(keys: LocatedKey<K>[], plan: Plan<K, V>, mayBatch: boolean): (V | undefined)[] {
    return this.loads.reloadDue(keys, plan, mayBatch).map((flight) => {
      const loaded = flight?.call && flight.ending?.loaded;
      return loaded && this.copyOfLoaded(flight.key, loaded);
    });
  }

  /**
   * A round waits for the last to end, so that there is a moment with no reload in flight, when a
   * process that has nothing else to do can exit.
   */
  refreshEagerly(): void {
    const last = this.eagerRound;
    if (last?.reloads && performance.now() - last.startedAtMs < LONGEST_EAGER_ROUND_MS) return;
    const round = (this.eagerRound = { reloads: 0, startedAtMs: performance.now() });
    for (const flight of this.loads.reloadDue(this.takeDueKeys(), {}, true)) {
      if (flight) round.reloads++;
      flight?.onEnd(() => round.reloads--);
    }
  }

  removeCollected(key: Packet): void {
    if (this.values instanceof WeakValues) return this.collect(key.copy());
    throw new CacheError(
      'INVALID_VALUE',
      'A decode function returned undefined, which means absent. Return what was encoded.',
    );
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

  summonServer(isUrgent: boolean): boolean {
    return this.membership.summonServer(isUrgent);
  }

  serve(job: Job): Flight<K, V>[] {
    return this.loads.flights.serve(job);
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
    this.writes.removeExpired();
    this.settle();
    for (const board of this.store.boards) board.sweep();
    this.notifier.sweepNotices();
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
    membership.enrol(this, isFirstShare && this.roles > Role.OPEN);
    return handle;
  }

  /** Everything but the wait for the pool to end has happened by the time this returns. */
  close(): Promise<void> {
    const { store } = this;
    this.loads.flights.close();
    if (this.roles & Role.LISTENER) this.membership.deliverLastNotices(this);
    this.membership.leave(this);
    const { seats } = store;
    const endsPool = seats?.host && this.roles !== 0 && store.members.elect(Role.OPEN) === 0;
    return endsPool ? poolEnded(store, seats) : Promise.resolve();
  }

  private takeDueKeys(): LocatedKey<K>[] {
    const nowMs = this.now();
    const againAtMs = nowMs + (this.store.config.refreshAfterWriteMs ?? Infinity);
    return this.store.segments
      .flatMap((segment) => segment.takeDueReloads(nowMs, againAtMs, EAGER_RELOADS_PER_SEGMENT))
      .map((packet) => ({ key: this.keys.decode(packet), packet, hash: this.store.hash(packet) }))
      .filter(({ key }) => key !== undefined);
  }

  /** Removes the entry of a collected key, or of a collected value if the entry still has it. */
  private collect(packet: Packet, value?: Packet): void {
    if (this.loads.flights.isClosed) return;
    const hash = this.store.hash(packet);
    if (value && !this.reads.holds(packet, hash, value)) return;
    this.writes.remove({ packet, hash }, Cause.COLLECTED);
  }
}

function checkedTime(timeMs: number): number {
  if (Number.isFinite(timeMs)) return timeMs;
  throw new CacheError(
    'INVALID_OPTION',
    `The ticker's read() returned ${brief(timeMs)}. Return a finite number of milliseconds.`,
  );
}
