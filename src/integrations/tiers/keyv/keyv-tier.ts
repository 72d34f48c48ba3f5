import { hasMethods, invalidOption } from '../../../support/validation.js';
import type { KeyvLike } from './keyv-calls.js';
import { KeyvRemote } from './keyv-remote.js';
import { checkOptionNames, DEFAULT_TIMEOUT_MS, delayMsOf, ttlMsOf } from '../tier-options.js';
import type { RemoteTier, TierOptions } from '../types.js';

/**
 * Puts any Keyv store behind a cache, Memcached among them. There are no messages or locks between
 * processes, so each keeps its local copy until that expires. `ttl` defaults to the Keyv's own.
 * The Keyv is never disconnected or cleared.
 *
 * @example
 * keyvTier(new Keyv({ store: new KeyvMemcache(address), namespace: 'users', ttl: 60_000 }))
 */
export function keyvTier(keyv: KeyvLike, options: TierOptions = {}): RemoteTier {
  if (!hasMethods(keyv, ['get', 'set', 'delete'])) {
    throw invalidOption('keyvTier takes a Keyv. Pass new Keyv({ store }).');
  }
  checkOptionNames('keyvTier', options, ['ttl', 'timeout']);
  const ttlMs = ttlMsOf(options.ttl ?? (keyv.ttl || undefined));
  const timeoutMs = delayMsOf('timeout', options.timeout, DEFAULT_TIMEOUT_MS);
  return { kind: 'keyv', open: () => new KeyvRemote(keyv, ttlMs, timeoutMs) };
}
