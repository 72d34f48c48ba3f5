/** The three ways to get a cache object: create a cache, join one by name, attach to a handle. */
import { poolThread } from '../loading/pool/pool-thread.js';
import type { Loader } from '../loading/types.js';
import { adoptFakeClock, fakeClockOf } from '../threads/fake-clock.js';
import { checkAttachOptions, toLoader } from './option-rules.js';
import { Core, type Part } from '../cache/core.js';
import { Facade } from '../cache/facade.js';
import { Membership } from '../cache/membership.js';
import { handleNamed, publishName } from '../sharing/names.js';
import type { CacheOptions, ThreadOptions } from '../cache/options.js';
import { checkSamePlainOptions, checkShapingOptions, settingsFor } from '../cache/settings.js';
import type { AttachOptions, CacheHandle, LoadingCache } from '../cache/types.js';

/** What `build()` does once the options have been checked. */
export function openCache<K, V>(
  options: CacheOptions<K, V>,
  loader: Loader<K, V> | undefined,
): LoadingCache<K, V> {
  const named = membershipNamed(options.plain.sharedName);
  return new Facade(named ? joinByName(named, options, loader) : create(options, loader));
}

/**
 * Reaches a cache from another thread, by what its `handle()` returned. It is cheap enough to call
 * once per task. Functions cannot cross threads, so this thread gives its own in `options`.
 */
export function attach<K, V>(
  handle: CacheHandle<K, V>,
  options: AttachOptions<K, V> = {},
): LoadingCache<K, V> {
  checkAttachOptions(options);
  const membership = Membership.of(handle);
  const loader =
    options.loader === undefined ? undefined : (toLoader(options.loader) as Loader<K, V>);
  const core = join(membership, { ...options }, loader, { prefersPool: false, isGuest: false });
  membership.enrol(core, false);
  return new Facade(core);
}

function membershipNamed(name: string | undefined): Membership | undefined {
  const handle = name === undefined ? undefined : handleNamed(name);
  if (handle === undefined) return undefined;
  const membership = Membership.of(handle);
  // A pool may outlive the name, for objects that were attached by handle.
  const isFree = membership.store.members.isRetired() && poolThread.orders?.name !== name;
  return isFree ? undefined : membership;
}

function create<K, V>(options: CacheOptions<K, V>, loader: Loader<K, V> | undefined): Core<K, V> {
  const { sharedName, initialCapacity, maximumSize = Infinity } = options.plain;
  const membership = Membership.create(
    settingsFor(options, loader),
    fakeClockOf(options.thread.ticker),
  );
  const { store } = membership;
  const prefersPool = !!store.seats && !poolThread.isPoolThread;
  const core = new Core(membership, options.thread, loader, { prefersPool, isGuest: false });
  try {
    if (initialCapacity) store.presize(Math.min(initialCapacity, maximumSize));
    const handle = sharedName === undefined ? undefined : membership.share();
    if (handle || membership.hasTimers) membership.enrol(core, !!handle);
    if (handle && sharedName !== undefined) publishName(sharedName, handle);
  } catch (error) {
    membership.leave(core);
    throw error;
  }
  return core;
}

function joinByName<K, V>(
  membership: Membership,
  options: CacheOptions<K, V>,
  loader: Loader<K, V> | undefined,
): Core<K, V> {
  checkSamePlainOptions(membership.settings, options.plain);
  const isGuest = poolThread.isPoolThread;
  const prefersPool = !!membership.store.seats && !isGuest;
  const core = join(membership, options.thread, loader, { prefersPool, isGuest });
  // The name keeps the cache open in this thread, whether or not the program keeps the object.
  membership.enrol(core, !membership.hasMembers);
  if (loader && poolThread.orders?.name === options.plain.sharedName) poolThread.server ??= core;
  return core;
}

function join<K, V>(
  membership: Membership,
  options: ThreadOptions<K, V>,
  loader: Loader<K, V> | undefined,
  part: Part,
): Core<K, V> {
  checkShapingOptions(membership.settings, options);
  if (membership.clock && options.ticker) adoptFakeClock(options.ticker, membership.clock);
  return new Core(membership, options, loader, part);
}
