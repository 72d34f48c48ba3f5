import { addAbortListener, setMaxListeners } from 'node:events';
import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { toKeyList, writeTermsOf } from '../../cache/call-arguments.js';
import { INVALIDATE_TAGS } from '../../cache/tags/invalidate-tags.js';
import { openCache } from '../../builder/open.js';
import type { CacheOptions } from '../../cache/options.js';
import type {
  GetOptions,
  Keys,
  LoadingCache,
  WaitOptions,
  WriteOptions,
} from '../../cache/types.js';
import { closedError, timedOut } from '../../loading/errors.js';
import type { WriteTerms } from '../../loading/terms.js';
import type { LoadFunction, Loader } from '../../loading/types.js';
import { CacheError } from '../../support/errors.js';
import { ignore } from '../../support/ignore.js';
import { MAX_TIMER_MS } from '../../support/limits.js';
import type { Address, Scope } from './format.js';
import { allOrFirstFailure, InFlight } from './in-flight.js';
import { Link } from './link.js';
import { loaderThrough, ReadThrough } from './read-through.js';
import {
  NO_TAGS,
  requireTags,
  TierError,
  type RemoteStore,
  type CheckedTags,
} from './remote-store.js';
import type { TieredLoadingCache } from './types.js';

/** One thread's tiered cache. Reads go to `local`, whose loader asks the server; writes go to both. */
export class Tiered<K, V> implements TieredLoadingCache<K, V> {
  readonly local: LoadingCache<K, V>;
  // Really private, so that logging a cache cannot show a URL's password.
  readonly #link: Link<K, V>;
  readonly #through: ReadThrough<K, V>;
  readonly #loader: Loader<K, V> | undefined;
  readonly #plain: CacheOptions<K, V>['plain'];
  readonly #calls = new InFlight();
  readonly #closing = new AbortController();
  #closed: Promise<void> | undefined;

  constructor(options: CacheOptions<K, V>, store: RemoteStore, loader: Loader<K, V> | undefined) {
    if (options.thread.tags) requireTags(store);
    const through =
      loader && loaderThrough(loader, !!options.plain.batchLoads, () => this.#through);
    this.local = openCache(options, through);
    try {
      this.#link = new Link(this.local, options, store);
    } catch (error) {
      this.local.close().catch(ignore);
      throw error;
    }
    this.#through = new ReadThrough(this.#link);
    this.#loader = loader;
    this.#plain = options.plain;
    setMaxListeners(0, this.#closing.signal);
  }

  get(key: K, second?: LoadFunction<K, V> | WaitOptions, options?: GetOptions): Promise<V> {
    if (this.#closed) return Promise.reject(closedError());
    if (!this.#link.listener.isLagging) return this.#get(key, second, options);
    return this.#afterCatchingUp([key]).then(([copy]) => this.#get(copy, second, options));
  }

  async getAll(keys: Keys<K>, options?: WaitOptions): Promise<Map<K, V>> {
    this.#requireOpen();
    this.#requireLoader('getAll');
    if (!this.#link.listener.isLagging) return this.local.getAll(keys, options);
    const asked = toKeyList(keys, 'getAll');
    const copies = await this.#afterCatchingUp(asked);
    const originals = new Map(copies.map((copy, i) => [copy, asked[i]]));
    const found = await this.local.getAll(copies, options);
    return new Map([...found].map(([copy, value]) => [originals.get(copy) ?? copy, value]));
  }

  async getIfPresent(key: K): Promise<V | undefined> {
    this.#requireOpen();
    if (this.#link.listener.isLagging) [key] = await this.#afterCatchingUp([key]);
    const value = this.local.getIfPresent(key);
    if (value !== undefined) return value;
    const address = this.#link.format.addressOf(key);
    return this.#call(() => this.#fetch(address));
  }

  async put(key: K, value: V, options?: WriteOptions): Promise<void> {
    const { format, store, copies } = this.#link;
    const terms = this.#termsOf(options);
    const address = format.addressOf(key);
    const record = format.encodeRecord(address, value);
    this.#link.checkEntry(key, value);
    const ttlMs = this.#link.serverTtlMs(key, value, terms.ttlMs ?? store.ttlMs);
    const tags = terms.tags ?? this.#link.tagsFor?.(key, value) ?? NO_TAGS;
    const tagging = this.#link.taggingOf(address, tags);
    await this.#write({ address }, (message) =>
      copies.watching(address, async (watch) => {
        const expiresAtMs = performance.now() + ttlMs;
        try {
          await store.put(address.name, { record, ttlMs, message, tagging });
          // Decoded again, since the caller may have changed `value` by now.
          const copy = { value: format.decodeRecord(address, record), tags, expiresAtMs };
          await copies.keepWritten(watch, copy);
        } catch (error) {
          if (error instanceof TierError && !error.mayHaveArrived) throw error;
          this.#link.origin.disown();
          await copies.drop(address);
          throw error;
        }
      }),
    );
  }

  async invalidate(key: K): Promise<void> {
    await this.#remove({ address: this.#link.format.addressOf(key) });
  }

  async invalidateAll(...args: [] | [keys: Keys<K>]): Promise<void> {
    if (args.length === 0) return this.#remove({});
    const addresses = toKeyList(args[0], 'invalidateAll').map((key) =>
      this.#link.format.addressOf(key),
    );
    this.#requireOpen();
    await allOrFirstFailure(addresses.map((address) => this.#remove({ address })));
  }

  async [INVALIDATE_TAGS](tags: CheckedTags): Promise<void> {
    this.#requireOpen();
    requireTags(this.#link.store);
    if (tags.length > 0) await this.#remove({ tags });
  }

  async refresh(key: K): Promise<void> {
    this.#requireOpen();
    const loader = this.#requireLoader('refresh');
    const address = this.#link.format.addressOf(key);
    if (this.#holds(key)) return this.local.refresh(key);
    // For a key that it does not hold the cache would load, and be given the server's old value.
    const keeper = this.#link.format.keeperOf(key, address);
    const oldValue = await this.#call(() => this.#fetch(address));
    const copy = keeper();
    if (oldValue === undefined || this.#holds(copy)) return this.local.refresh(copy);
    await this.#reloadOnServer(loader, copy, oldValue);
  }

  close(): Promise<void> {
    return (this.#closed ??= this.#shutDown());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #shutDown(): Promise<void> {
    try {
      await this.#calls.drained();
      this.#link.listener.close();
      this.#closing.abort(closedError());
      await this.local.close();
      await this.#through.drained();
    } finally {
      this.#link.close();
    }
  }

  #get(key: K, second?: LoadFunction<K, V> | WaitOptions, options?: GetOptions): Promise<V> {
    if (typeof second === 'function') return this.#getWith(key, second, options);
    return this.local.get(key, second ?? options);
  }

  /** Waits until local copies can be trusted again, and gives the keys as they were. */
  async #afterCatchingUp(keys: K[]): Promise<K[]> {
    const { format, listener } = this.#link;
    const keepers = keys.map((key) => format.keeperOf(key, format.addressOf(key)));
    await this.#calls.add(listener.caughtUp());
    return keepers.map((keeper) => keeper());
  }

  async #getWith(key: K, load: LoadFunction<K, V>, options: GetOptions | undefined): Promise<V> {
    const terms = this.#termsOf(options);
    const through: LoadFunction<K, V> = (ownKey, context) =>
      this.#through.load(ownKey, context, load, terms);
    return this.local.get(key, through, { signal: options?.signal });
  }

  /** For a value that the cache in front would not keep, so that it can have no part in this. */
  async #reloadOnServer(loader: Loader<K, V>, key: K, oldValue: V): Promise<void> {
    const { loadTimeoutMs = Infinity } = this.#plain;
    const reload = new AbortController();
    const timeOut = (): void => reload.abort(timedOut(key, loadTimeoutMs));
    const timer = loadTimeoutMs > MAX_TIMER_MS ? undefined : setTimeout(timeOut, loadTimeoutMs);
    const onClose = addAbortListener(this.#closing.signal, () => reload.abort(closedError()));
    try {
      await this.#through.reloadWith(loader, key, oldValue, { signal: reload.signal });
    } catch (error) {
      this.#link.thread.reportError(error, key);
    } finally {
      clearTimeout(timer);
      onClose[Symbol.dispose]();
    }
  }

  #termsOf(options: WriteOptions | undefined): WriteTerms {
    const terms = writeTermsOf(options);
    if (terms.tags) requireTags(this.#link.store);
    return terms;
  }

  #holds(key: K): boolean {
    return this.local.inspect(key) !== undefined;
  }

  /** Reads the server's entry, and keeps a copy. */
  async #fetch(address: Address<K>): Promise<V | undefined> {
    const { store, copies, thread } = this.#link;
    return copies.watching(address, async (watch) => {
      let value: V | undefined;
      try {
        const stored = await store.read(address.name);
        value = this.#link.valueIn(address, stored?.record, this.#plain.frozenValues);
        if (!stored || value === undefined) return undefined;
        await copies.keepRead(watch, { value, tags: stored.tags, expiresAtMs: stored.expiresAtMs });
      } catch (error) {
        thread.reportError(error, address.key);
      }
      return value;
    });
  }

  /** The local copies go even if the server cannot be told. */
  #remove(scope: Scope<K>): Promise<void> {
    const { store, copies, origin } = this.#link;
    return this.#write(scope, async (message) => {
      try {
        if (scope.address) await store.remove(scope.address.name, message);
        else if (scope.tags) await requireTags(store).invalidate(scope.tags, message);
        else await store.clear(message);
      } catch (error) {
        origin.disown();
        throw error;
      } finally {
        await copies.dropScope(scope);
      }
    });
  }

  #write(scope: Scope<K>, send: (message: Buffer) => Promise<void>): Promise<void> {
    const { format, origin } = this.#link;
    return this.#call(async () => {
      const message = format.encodeMessage({ origin: origin.beginWrite(), ...scope });
      try {
        await send(message);
      } finally {
        origin.endWrite();
      }
    });
  }

  /** Runs a call that talks to the server: after the subscription has begun, and before `close`. */
  async #call<T>(work: () => Promise<T>): Promise<T> {
    this.#requireOpen();
    return this.#calls.add(this.#link.listener.started().then(work));
  }

  #requireOpen(): void {
    if (this.#closed) throw closedError();
  }

  #requireLoader(method: string): Loader<K, V> {
    if (this.#loader) return this.#loader;
    throw new CacheError(
      'NO_LOADER',
      `${method} needs a loader. Pass one as the third argument of tiered().`,
    );
  }
}
