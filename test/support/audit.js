import { internalsOf } from '../../dist/cache/internals.js';
import { auditStore } from '../../dist/store/audit.js';

/** Throws if any shared structure of the cache is broken. Returns what it holds. */
export function audit(cache) {
  return auditStore(internalsOf(cache).store);
}
