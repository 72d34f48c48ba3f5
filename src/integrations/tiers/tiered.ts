import { invalidOption } from '../../support/validation.js';
import { isBuilder, optionsOf, type CacheBuilder } from '../../builder/builder.js';
import { checkComplete, toLoader } from '../../builder/option-rules.js';
import type { LoadFunction, Loader } from '../../loading/types.js';
import { Tiered } from './tiered-cache.js';
import type { RemoteTier, TieredCache, TieredLoadingCache } from './types.js';

/**
 * Builds a cache with a server behind it, which several processes share. A miss goes to shared
 * memory, then to the server, then to the loader.
 *
 * @example
 * const users = tiered(builder.shared('users'), redisTier({ url, prefix: 'users' }), loadUser);
 * await users.get(42);
 */
export function tiered<K, Key extends K = K, Value = unknown>(
  builder: CacheBuilder<K, unknown>,
  tier: RemoteTier,
  loader: LoadFunction<Key, Value> | Loader<Key, Value>,
): TieredLoadingCache<Key, Value>;
/** Builds a cache with a server behind it. A miss goes to the server, then to the loader. */
export function tiered<K, V>(
  builder: CacheBuilder<K, V> | CacheBuilder,
  tier: RemoteTier,
  loader: LoadFunction<K, V> | Loader<K, V>,
): TieredLoadingCache<K, V>;
/** Builds a cache with a server behind it, and no loader of its own. */
export function tiered<K, V>(
  builder: CacheBuilder<K, V> | CacheBuilder,
  tier: RemoteTier,
): TieredCache<K, V>;
export function tiered(
  builder: unknown,
  tier: RemoteTier,
  loadOrLoader?: unknown,
): TieredCache<unknown, unknown> {
  // The arguments are not quoted: one in the wrong place may be a URL with a password.
  if (!isBuilder(builder)) {
    throw invalidOption(
      'The first argument of tiered() must be a CacheBuilder. Pass the builder without calling build().',
    );
  }
  if (typeof tier?.open !== 'function') {
    throw invalidOption(
      'The second argument of tiered() must come from redisTier(options) or keyvTier(keyv).',
    );
  }
  const options = optionsOf(builder);
  if (options.plain.weakKeys || options.plain.weakValues) {
    throw invalidOption(
      "An object's identity cannot reach another process. Leave weakKeys and weakValues out of a tiered cache.",
    );
  }
  const loader = loadOrLoader === undefined ? undefined : toLoader(loadOrLoader);
  checkComplete(options, loader);
  const store = tier.open();
  try {
    return new Tiered(options, store, loader);
  } catch (error) {
    store.close();
    throw error;
  }
}
