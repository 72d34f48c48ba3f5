/** `@cached`: `memoize` for a method. Each instance gets a memoized function that is bound to it. */

import { type CacheBuilder, isBuilder, optionsOf } from '../../builder/builder.js';
import { behindForwarding, hasInternals, internalsOf } from '../../cache/internals.js';
import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { parseDuration } from '../../support/units.js';
import { hasMethods, invalidOption } from '../../support/validation.js';
import { memoize } from './memoize.js';
import type { AnyFunction } from './own-cache.js';
import type { MemoizeOptions, MemoizeTarget } from './types.js';

type AsyncMethod = (...args: never[]) => PromiseLike<unknown>;
type NamedOptions = MemoizeOptions<unknown[]> & { name: string };

/**
 * A decorator of async methods, both as the standard has it and under `experimentalDecorators`. It is
 * an alias, which a user's declaration file can spell out without importing it.
 */
type CachedDecorator = {
  <Method extends AsyncMethod>(method: Method, context: { kind: 'method' }): Method;
  <Method extends AsyncMethod>(
    prototype: object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>,
  ): TypedPropertyDescriptor<Method>;
};

/** What the reflect-metadata package adds to `Reflect`. */
interface Metadata {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** Stands for the `this` of a method that is called detached from its object. */
const NO_INSTANCE = {};

/**
 * Memoizes an async method. Each instance has a cache of its own, unless the builder is `shared`:
 * then all instances share their results, and `name` is required.
 *
 * @example
 * class Users {
 *   @cached(CacheBuilder.newBuilder().maximumSize(1000), { ttl: '1m' })
 *   async find(id: number) { return this.db.findUser(id); }
 * }
 */
export function cached<Args extends unknown[], K, V>(
  builder: CacheBuilder<K, V>,
  options?: MemoizeOptions<Args>,
): CachedDecorator;
/** Memoizes an async method in `cache`, where all instances share their results. */
export function cached<Args extends unknown[]>(
  cache: MemoizeTarget,
  options: MemoizeOptions<Args> & { name: string },
): CachedDecorator;
export function cached(target: unknown, options?: unknown): unknown {
  const common = commonTarget(target, options as NamedOptions);
  const wrap = (method: AnyFunction): AnyFunction =>
    perInstance(method, (bound) => memoize(common, bound, options as NamedOptions));
  return (subject: unknown, context?: { kind?: string }, descriptor?: PropertyDescriptor) => {
    if (context?.kind === 'method') return wrap(subject as AnyFunction);
    if (typeof descriptor?.value === 'function') {
      return { ...descriptor, value: wrap(descriptor.value as AnyFunction) };
    }
    throw invalidOption(
      '@cached decorates methods, not a class, a field or an accessor. Write the member as "async name() {}", or use memoize().',
    );
  };
}

/** What each instance memoizes on. All that can be wrong fails here, where the class is defined. */
function commonTarget(target: unknown, options: NamedOptions | undefined): MemoizeTarget {
  if (!isBuilder(target) && !hasMethods(target, ['get', 'invalidate'])) {
    throw invalidOption(
      `@cached takes a builder or a cache, as in @cached(CacheBuilder.newBuilder()), not ${brief(target)}.`,
    );
  }
  if (hasPool(target)) {
    throw invalidOption(
      '@cached cannot use a loaderPool: a pool thread has no instance to call the method on. Remove loaderPool, or memoize() a function.',
    );
  }
  const plain = isBuilder(target) ? optionsOf(target).plain : undefined;
  const isPerInstance = plain !== undefined && plain.sharedName === undefined;
  if (!isPerInstance && options?.name === undefined) {
    throw invalidOption(
      "@cached needs a name when all instances share their results, as with a cache or a shared builder. Pass { name: 'Users.find' }.",
    );
  }
  if (!isPerInstance && plain?.eagerRefresh) {
    throw invalidOption(
      '@cached cannot refresh a shared cache eagerly: a timer has no instance to call the method on. Remove eager.',
    );
  }
  if (isPerInstance) {
    void memoize(target as CacheBuilder, refuseLoadWithoutInstance, options).cache.close();
    return target as MemoizeTarget;
  }
  // Each call brings the ttl. As an option of a shared cache, it would clash with other methods'.
  if (options?.ttl !== undefined) parseDuration(options.ttl, 'The ttl of @cached');
  const untimed = { ...options, ttl: undefined };
  return memoize(target as CacheBuilder, refuseLoadWithoutInstance, untimed).cache as MemoizeTarget;
}

function hasPool(target: unknown): boolean {
  if (isBuilder(target)) return optionsOf(target).plain.poolModuleUrl !== undefined;
  const outer = behindForwarding(target) as { local?: unknown };
  const cache = outer.local ?? outer;
  return hasInternals(cache) && internalsOf(cache).plain.poolModuleUrl !== undefined;
}

function refuseLoadWithoutInstance(): never {
  throw new CacheError(
    'NO_LOADER',
    'The results of a @cached method are loaded only by calling it, which gives the instance. Call the method.',
  );
}

function perInstance(
  method: AnyFunction,
  remember: (bound: AnyFunction) => AnyFunction,
): AnyFunction {
  const byInstance = new WeakMap<object, AnyFunction>();
  async function decorated(this: object | undefined, ...args: unknown[]): Promise<unknown> {
    const instance = this ?? NO_INSTANCE;
    if (!byInstance.has(instance)) byInstance.set(instance, remember(method.bind(this)));
    return byInstance.get(instance)!(...args);
  }
  // NestJS keeps routes and guards on the function, and finds a method's parameters by its name.
  const metadata = Reflect as unknown as Metadata;
  for (const key of metadata.getOwnMetadataKeys?.(method) ?? []) {
    metadata.defineMetadata(key, metadata.getOwnMetadata(key, method), decorated);
  }
  return Object.defineProperties(decorated, {
    name: { value: method.name },
    length: { value: method.length },
  });
}
