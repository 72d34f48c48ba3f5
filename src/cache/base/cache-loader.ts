import type { LoadContext, Loader, LoadFunction } from '../../loading/types.js';
import { requireFunction } from '../../support/validation.js';

/** A base class for loaders. Any object with `load` works as well. */
export abstract class CacheLoader<K, V> implements Loader<K, V> {
  /** A loader that calls `load`, a function of the key or of nothing. */
  static from<K, V>(load: LoadFunction<K, V>): Pick<CacheLoader<K, V>, 'load'> {
    requireFunction(load, 'CacheLoader.from');
    return new FunctionLoader(load);
  }

  /** Computes the value of a key that is absent. */
  abstract load(key: K, context: LoadContext): V | PromiseLike<V>;

  /** Define it to compute the absent keys of a `getAll` at once, as a `Map` or as pairs. */
  loadAll?(
    keys: K[],
    context: LoadContext,
  ): Iterable<readonly [K, V]> | PromiseLike<Iterable<readonly [K, V]>>;

  /** Define it to compute a new value from the old one. Without it, a refresh calls `load`. */
  reload?(key: K, oldValue: V, context: LoadContext): V | PromiseLike<V>;
}

class FunctionLoader<K, V> extends CacheLoader<K, V> {
  constructor(readonly load: LoadFunction<K, V>) {
    super();
  }
}
