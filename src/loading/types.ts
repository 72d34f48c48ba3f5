/** What a loader's functions get beside the key. */
export interface LoadContext {
  /**
   * Fires on `loadTimeout` and on `close()`. Pass it on to calls of a cache inside the loader, so
   * that a cycle is recognised after an `await`.
   */
  readonly signal: AbortSignal;
}

/** Computes the value of a key that is absent. */
export type LoadFunction<K, V> = (key: K, context: LoadContext) => V | PromiseLike<V>;

/** Computes values. Its functions are called as methods. */
export interface Loader<K, V> {
  /** Computes the value of a key that is absent. */
  load(key: K, context: LoadContext): V | PromiseLike<V>;
  /** Computes the values of several keys at once, as a `Map` or as pairs. */
  loadAll?(
    keys: K[],
    context: LoadContext,
  ): Iterable<readonly [K, V]> | PromiseLike<Iterable<readonly [K, V]>>;
  /** Computes a new value for a key that is present. Defaults to `load`. */
  reload?(key: K, oldValue: V, context: LoadContext): V | PromiseLike<V>;
}
