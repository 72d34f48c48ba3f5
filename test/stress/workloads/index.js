/**
 * A round runs one workload on one cache. Its `plan` is `{ workload, seed, name, limitBytes, books }`,
 * and reaches every thread. A workload is a module with these exports:
 *
 *   BOOKS                the lengths of its books
 *   LONGEST_LIFE_MS      optional: how long a thread may run before it is terminated
 *   build(plan, fail)    builds the cache, on the main thread
 *   join(thread)         attaches a thread to it, and returns `{ cache, operations }`: each of
 *                        those with its share. See `thread` in ../worker.js
 *   check(cache, plan)   once every thread has finished its calls; may be async
 *
 * An option that changes no promise needs only a line in `OPTIONS` of loading.js.
 */
import * as ledger from './ledger.js';
import * as loading from './loading.js';
import * as pooled from './pooled.js';
import * as snapshots from './snapshots.js';

export const WORKLOADS = { ledger, loading, pooled, snapshots };

/** The rounds take these in turn. */
export const SCHEDULE = [
  ...Object.keys(WORKLOADS),
  'loading',
  'loading',
  'ledger',
  ...Array(5).fill('loading'),
];
