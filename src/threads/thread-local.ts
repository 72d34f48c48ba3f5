/**
 * The version of everything that two copies of the package can share: the records in shared
 * memory, and the objects kept by `threadLocal`. Raise it with any change to either.
 */
export const LAYOUT_VERSION = 1;

/** One value per thread, the same for every copy of the package with this layout. */
export function threadLocal<T>(name: string, create: () => T): T {
  const key = Symbol.for(`threadcache.${LAYOUT_VERSION}.${name}`);
  if (!(key in globalThis)) Object.defineProperty(globalThis, key, { value: create() });
  return Reflect.get(globalThis, key) as T;
}
