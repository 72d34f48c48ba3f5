import { CacheError } from '../support/errors.js';

/** Whether `cache` has not been closed. */
export function isOpen(cache: { size(): number }): boolean {
  try {
    cache.size();
    return true;
  } catch (error) {
    if (error instanceof CacheError && error.code === 'CLOSED') return false;
    throw error;
  }
}
