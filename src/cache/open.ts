import type { Loader } from '../loading/types.js';
import { CacheError } from '../support/errors.js';
import type { CacheOptions } from './options.js';
import type { AttachOptions, CacheHandle, LoadingCache } from './types.js';

export function openCache<K, V>(
  _options: CacheOptions<K, V>,
  _loader: Loader<K, V> | undefined,
): LoadingCache<K, V> {
  throw new CacheError('UNSUPPORTED', 'Opening a cache is not built yet.');
}

export function attach<K, V>(
  _handle: CacheHandle<K, V>,
  _options?: AttachOptions<K, V>,
): LoadingCache<K, V> {
  throw new CacheError('UNSUPPORTED', 'Attaching to a cache is not built yet.');
}
