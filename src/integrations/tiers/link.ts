import { crc32 } from 'node:zlib';
import { internalsOf } from '../../cache/internals.js';
import type { CacheOptions } from '../../cache/options.js';
import type { Cache } from '../../cache/types.js';
import { CacheError } from '../../support/errors.js';
import { drawTimeShare } from '../../support/lifetimes.js';
import { isOpen } from '../is-open.js';
import { type Address, Format } from './format.js';
import { RateLimit } from './health/pacing.js';
import { Leases } from './leases.js';
import { Listener } from './local/listener.js';
import { LocalCopies } from './local/local-copies.js';
import { ANONYMOUS, Origin } from './local/origin.js';
import { TierError, type RemoteStore, type Tagging, type CheckedTags } from './remote-store.js';
import { SharedWords, type ThisThread } from './local/shared-words.js';
import { Unshared } from './local/unshared.js';

/** How often `onError` hears that the server is failing, whatever the number of calls. */
const FAILURE_BURST = 2;
const FAILURE_EVERY_MS = 2000;

/** All that ties one thread's view of a cache to a server. */
export class Link<K, V> {
  readonly thread: ThisThread;
  readonly format: Format<K, V>;
  readonly copies: LocalCopies<K, V>;
  readonly origin: Origin;
  readonly listener: Listener<K, V>;
  readonly leases: Leases | undefined;
  readonly unshared: Unshared<K, V>;
  /** Throws if the cache in front would refuse an entry, which must then stay off the server. */
  readonly checkEntry: (key: K, value: V) => void;
  /** The builder's function, checked, if it has one. */
  readonly tagsFor: ((key: K, value: V) => CheckedTags | undefined) | undefined;
  readonly tagsOfCopy: (key: K) => CheckedTags | undefined;
  private readonly jitter: number;

  constructor(
    local: Cache<K, V>,
    { plain, thread: functions }: CacheOptions<K, V>,
    readonly store: RemoteStore,
  ) {
    const internals = internalsOf(local);
    const failures = new RateLimit(FAILURE_BURST, FAILURE_EVERY_MS);
    const thread: ThisThread = {
      words: new SharedWords(internals.sharedWords),
      token: internals.token,
      isDead: (token) => token !== internals.token && internals.threads.isDead(token),
      reportError: (error, key) => {
        if (!(error instanceof TierError) || failures.tryTake()) internals.reportError(error, key);
      },
    };
    const identity = crc32(store.identity) | 1;
    const earlier = Atomics.compareExchange(thread.words.identity, 0, 0, identity);
    if (earlier !== 0 && earlier !== identity) {
      throw new CacheError(
        'CONFIG_MISMATCH',
        `The cache '${plain.sharedName}' already stands in front of another tier or prefix. Give each its own shared name.`,
      );
    }
    const pooledCacheName = plain.poolModuleUrl === undefined ? undefined : plain.sharedName;
    this.thread = thread;
    this.jitter = plain.jitter ?? 0;
    this.checkEntry = internals.checkEntry;
    this.tagsFor = functions.tags && internals.tagsFor;
    this.tagsOfCopy = internals.tagsOfEntry;
    this.format = new Format(functions);
    this.copies = new LocalCopies(local, thread, plain.expireAfterWriteMs, functions.expireAfter);
    this.origin = new Origin(thread, () => isOpen(local));
    this.listener = new Listener(store, this.format, this.copies, this.origin, thread);
    this.leases = store.leases && new Leases(store.leases, thread, this.listener, pooledCacheName);
    this.unshared = new Unshared(store, this.copies);
  }

  /** The value in a record from the server. One that cannot be read or kept, or is over, counts as none. */
  valueIn(address: Address<K>, record: Buffer | undefined, freezes = false): V | undefined {
    if (!record) return undefined;
    try {
      const value = this.format.decodeRecord(address, record, freezes);
      this.checkEntry(address.key, value);
      return this.copies.isExpired(address.key, value) ? undefined : value;
    } catch (error) {
      this.thread.reportError(error, address.key);
      return undefined;
    }
  }

  /** How long the server is to keep a value, for a write that asks for `ttlMs`. */
  serverTtlMs(key: K, value: V, ttlMs: number): number {
    return this.copies.isExpired(key, value) ? 0 : ttlMs * drawTimeShare(this.jitter);
  }

  taggingOf(address: Address<K>, tags: CheckedTags, mark?: number): Tagging | undefined {
    if (tags.length === 0) return undefined;
    return { tags, mark, retraction: this.format.encodeMessage({ origin: ANONYMOUS, address }) };
  }

  close(): void {
    this.listener.close();
    this.leases?.close();
    this.unshared.close();
    this.store.close();
  }
}
