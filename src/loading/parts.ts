/** The parts of a cache object that it hands down to loading, each cut to what loading uses. */
import type { Classes } from '../codec/types.js';
import type { Draft } from '../store/records.js';
import type { Store } from '../store/store.js';
import type { SharedLoads } from './claims/shared-loads.js';
import type { KeyLocator } from './key-locator.js';
import type { Loaded, LoadSettings, LocatedKey, WriteTerms } from './terms.js';
import type { Loader } from './types.js';

export interface LoadingParts<K, V> {
  readonly store: Store;
  readonly shared: SharedLoads;
  readonly settings: LoadSettings;
  readonly loader: Loader<K, V> | undefined;
  /** Whether the loader is to run on the pool, though this thread has it too. */
  readonly prefersPool: boolean;
  readonly classes: Classes | undefined;
  readonly keys: KeyLocator<K>;
  /** The cache's ticker. */
  readonly clock: { now(): number };
  readonly reads: {
    /** The stored value, without counting as a read. `graceMs` admits one that has expired. */
    find(key: LocatedKey<K>, graceMs?: number): { value: V } | undefined;
    /** One caller's own copy of a loaded value. */
    loadedValue(key: LocatedKey<K>, loaded: Loaded<V>): V;
  };
  readonly writes: {
    /** Encodes, weighs and dates an entry. Its value is scratch. */
    draft(
      key: K,
      located: LocatedKey<K>,
      value: V,
      terms: WriteTerms,
      keptTags?: readonly string[],
    ): Draft;
    tagsOfEntry(key: LocatedKey<K>): string[] | undefined;
  };
  readonly notifier: {
    /** Tells listeners of the removals that this thread has caused. */
    flush(): void;
    reportError(error: unknown, key: K | undefined): void;
  };
  /** The notices that wait for another thread's listener. */
  readonly backlog: {
    /** Waits while there are too many, and says whether a value may be stored. May run the listener. */
    admits(writer: 'load'): boolean;
    /** Call while blocked: the load may be waiting for this thread's listener. */
    relieve(): void;
  };
  readonly servers: {
    /** Makes sure that queued jobs will be run. Returns false if no thread can run them. */
    summonServer(isUrgent: boolean): boolean;
  };
}
