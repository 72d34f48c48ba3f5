import { internalsOf } from '../../dist/cache/internals.js';
import { auditCache } from '../../dist/loading/claims/audit.js';

/** Throws if any shared structure of the cache is broken. Returns what it holds. */
export function audit(cache) {
  return auditCache(internalsOf(cache).sharedLoads);
}
