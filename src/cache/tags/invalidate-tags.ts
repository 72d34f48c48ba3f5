import { behindForwarding, requireCore } from '../internals.js';
import type { Cache, Tags } from '../types.js';
import { distinctTags } from './check-tags.js';

/** The key of the method by which a tiered cache invalidates tags that have been checked. */
export const INVALIDATE_TAGS = Symbol.for('threadcache.invalidateTags');

/**
 * Removes every entry that has one of `tags`, for all threads. A load in flight whose result has one
 * is not stored.
 *
 * @example
 * cache.put('/about', page, { tags: ['author:7'] });
 * invalidateTags(cache, ['author:7']);
 */
export function invalidateTags<K, V>(cache: Cache<K, V>, tags: Tags): void;
/** The same for a tiered cache. When the promise resolves, it holds in the remote tier too. */
export function invalidateTags(cache: { readonly local: object }, tags: Tags): Promise<void>;
export function invalidateTags(cache: unknown, tags: unknown): void | Promise<void> {
  const checked = (): string[] =>
    distinctTags(tags, () => 'The tags of invalidateTags', 'INVALID_KEY');
  const tiered = behindForwarding(cache) as { [INVALIDATE_TAGS]?(tags: string[]): Promise<void> };
  if (!tiered?.[INVALIDATE_TAGS]) {
    return requireCore(cache, 'invalidateTags').writes.invalidator.invalidate(checked());
  }
  return (async (): Promise<void> => tiered[INVALIDATE_TAGS]?.(checked()))();
}
