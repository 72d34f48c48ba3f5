import { MessagePort } from 'node:worker_threads';

/**
 * The version of everything that two copies of the package can share: the records in shared
 * memory, and the objects kept by `threadLocal`. Raise it with any change to either.
 */
export const LAYOUT_VERSION = 2;

/** One value per thread and realm, the same for every copy of the package with this layout. */
export function threadLocal<T>(name: string, create: () => T): T {
  return keptOn(globalThis, name, create);
}

/** One value per thread, even where each test file has a `globalThis` of its own, as in Jest. */
export function acrossRealms<T>(name: string, create: () => T): T {
  return keptOn(MessagePort, name, create);
}

/** In a Map, since Jest empties the plain objects that a test file leaves on `globalThis`. */
function keptOn<T>(holder: object, name: string, create: () => T): T {
  const key = Symbol.for(`threadcache.${LAYOUT_VERSION}`);
  if (!(key in holder)) Object.defineProperty(holder, key, { value: new Map() });
  const values = Reflect.get(holder, key) as Map<string, T>;
  if (!values.has(name)) values.set(name, create());
  return values.get(name) as T;
}
