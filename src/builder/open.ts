/** The three ways to get a cache object: create a cache, join one by name, attach to a handle. */
import { isMainThread, type MessagePort } from 'node:worker_threads';
import { Core, type Part } from '../cache/core.js';
import { Facade } from '../cache/facade.js';
import type { CacheOptions, ThreadOptions } from '../cache/options.js';
import type { AttachOptions, CacheHandle, LoadingCache } from '../cache/types.js';
import { poolThread } from '../loading/pool/pool-thread.js';
import type { Loader } from '../loading/types.js';
import { Membership } from '../sharing/membership.js';
import { findName } from '../sharing/names.js';
import { discardPort } from '../sharing/ports.js';
import { announceName, warnOfRival } from '../sharing/rivals.js';
import {
  isRetired,
  LONGEST_WAIT_FOR_ANSWER_MS,
  type NamedHandle,
  offerToRegister,
} from '../sharing/siblings.js';
import { CacheError } from '../support/errors.js';
import { adoptFakeClock, fakeClockOf } from '../threads/fake-clock.js';
import { checkAttachOptions, toLoader } from './option-rules.js';
import { checkSamePlainOptions, checkShapingOptions, settingsFor } from './settings.js';

const REPLACE_ADVICE = 'If a hot reload changed the options, use shared(name, { replace: true }).';
const UNANSWERED =
  `The thread that has it did not answer in ${LONGEST_WAIT_FOR_ANSWER_MS / 1000} s. If that is ` +
  'the main thread, build the cache there before starting workers, or let its event loop run.';

/** One call of `build()`. */
interface Build<K, V> {
  options: CacheOptions<K, V>;
  loader: Loader<K, V> | undefined;
}

interface NamedBuild<K, V> extends Build<K, V> {
  name: string;
  replaces: boolean;
}

/** What `build()` does once the options have been checked. */
export function openCache<K, V>(
  allOptions: CacheOptions<K, V>,
  loader: Loader<K, V> | undefined,
): LoadingCache<K, V> {
  // It is about this build, and is no setting of the cache for threads to agree on.
  const { sharedReplace: replaces = false, ...plain } = allOptions.plain;
  const options = { ...allOptions, plain };
  const name = plain.sharedName;
  if (name === undefined) return new Facade(create({ options, loader }));
  const build = { options, loader, name, replaces };
  if (name === poolThread.setup?.name)
    return new Facade(joinAsServer(build, poolThread.setup.handle));
  for (;;) {
    const core = openByName(build);
    if (core) return new Facade(core);
  }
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
  checkShapingOptions(membership.settings, options);
  const core = join(membership, { ...options }, loader, {
    prefersPool: false,
    isPoolThread: false,
  });
  membership.add(core);
  return new Facade(core);
}

/** Returns nothing if the cache that it found has lost the name, which must be looked up again. */
function openByName<K, V>(build: NamedBuild<K, V>): Core<K, V> | undefined {
  const { handle, port, isUnanswered } = findName(build.name);
  let keepsPort = false;
  try {
    if (handle && isRetired(handle)) return undefined;
    const match = handle && matchOptions(handle, build);
    if (match instanceof CacheError) return resolveMismatch(handle as NamedHandle, match, build);
    const core = match ? joinByName(match, build, port) : createByName(build, port);
    if (isUnanswered) warnOfRival(build.name, UNANSWERED);
    else if (!handle && !port) announceName(build.name);
    keepsPort = !!core;
    return core;
  } finally {
    if (port && !keepsPort) discardPort(port);
  }
}

/** The cache behind the handle, or the mismatch that keeps this build from joining it. */
function matchOptions<K, V>(
  handle: NamedHandle,
  { options }: Build<K, V>,
): Membership | CacheError {
  try {
    const membership = Membership.of(handle);
    checkSamePlainOptions(membership.settings, options.plain);
    checkShapingOptions(membership.settings, options.thread);
    return membership;
  } catch (error) {
    if (error instanceof CacheError && error.code === 'CONFIG_MISMATCH') return error;
    throw error;
  }
}

function resolveMismatch<K, V>(
  handle: NamedHandle,
  { message }: CacheError,
  build: NamedBuild<K, V>,
): Core<K, V> | undefined {
  if (build.replaces) return void Membership.of(handle).store.roster.retire();
  if (!handle.isFromSibling)
    throw new CacheError('CONFIG_MISMATCH', `${message} ${REPLACE_ADVICE}`);
  // Siblings may be unrelated programs, such as test files, that chose the same name.
  warnOfRival(build.name, message);
  return createByName(build, undefined);
}

function create<K, V>({ options, loader }: Build<K, V>): Core<K, V> {
  const { sharedName, initialCapacity, maximumSize = Infinity } = options.plain;
  const membership = Membership.create(
    settingsFor(options, loader),
    fakeClockOf(options.thread.ticker),
  );
  const prefersPool = !!membership.sharedLoads.seats && !poolThread.isPoolThread;
  const core = new Core(membership, options.thread, loader, { prefersPool, isPoolThread: false });
  try {
    if (initialCapacity) membership.store.presize(Math.min(initialCapacity, maximumSize));
    if (sharedName !== undefined) {
      membership.share();
      membership.add(core, 'name');
    } else if (membership.duties.hasTimers) {
      membership.add(core);
    }
  } catch (error) {
    membership.remove(core);
    throw error;
  }
  return core;
}

/** `port` is the claim to the name. Without one, only this thread and its workers get the cache. */
function createByName<K, V>(build: NamedBuild<K, V>, port: MessagePort | undefined): Core<K, V> {
  const core = create(build);
  const handle = core.membership.takeName(build.name, core, port);
  if (port && !isMainThread) offerToRegister(handle);
  return core;
}

function joinByName<K, V>(
  membership: Membership,
  build: NamedBuild<K, V>,
  port: MessagePort | undefined,
): Core<K, V> | undefined {
  const core = addNamedObject(membership, build);
  // The last close may have come just before this thread was in the roster. None can come after.
  if (isRetired(membership.store.roster)) return void membership.remove(core);
  membership.takeName(build.name, core, port);
  return core;
}

/** A pool serves the cache that started it, even one that has since lost its name. */
function joinAsServer<K, V>(build: NamedBuild<K, V>, handle: unknown): Core<K, V> {
  const membership = Membership.of(handle);
  // With `replace`, the module on disk may be newer than this cache.
  if (!build.replaces) checkSamePlainOptions(membership.settings, build.options.plain);
  checkShapingOptions(membership.settings, build.options.thread);
  const core = addNamedObject(membership, build);
  membership.pin(core);
  if (build.loader) poolThread.server ??= core;
  return core;
}

function addNamedObject<K, V>(
  membership: Membership,
  { options, loader }: Build<K, V>,
): Core<K, V> {
  const { isPoolThread } = poolThread;
  const prefersPool = !!membership.sharedLoads.seats && !isPoolThread;
  const core = join(membership, options.thread, loader, { prefersPool, isPoolThread });
  membership.add(core, 'name');
  return core;
}

function join<K, V>(
  membership: Membership,
  options: ThreadOptions<K, V>,
  loader: Loader<K, V> | undefined,
  part: Part,
): Core<K, V> {
  if (membership.clock && options.ticker) adoptFakeClock(options.ticker, membership.clock);
  return new Core(membership, options, loader, part);
}
