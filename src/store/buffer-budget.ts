/**
 * Each growable buffer takes memory mappings, and the process aborts when those run out, at about
 * 40,000 buffers. The garbage collector does not see them as a reason to run. So live buffers are
 * counted against a limit, and a collection is provoked when many have been let go.
 */
import { CacheError } from '../support/errors.js';
import { threadLocal } from '../threads/thread-local.js';
import { ThreadTable } from '../threads/thread-table.js';

const MAX_LIVE_BUFFERS = 20_000;
/** Shared out among the threads, since each collects its own garbage. */
const MAX_RELEASED_BUFFERS = 4000;
const FEWEST_BUFFERS_WORTH_COLLECTING = 200;

const released = threadLocal('released buffers', () => ({ count: 0 }));

/** Counts `count` more buffers, or throws. */
export function reserveBuffers(count: number): void {
  const threads = ThreadTable.inherited();
  threads.join();
  if (threads.bufferCount() + count > MAX_LIVE_BUFFERS) {
    throw new CacheError(
      'LIMIT_EXCEEDED',
      `Too many caches are open: shared and large ones may hold ${MAX_LIVE_BUFFERS} buffers ` +
        'in all, about 1,100 caches. Call close() on those that are no longer needed.',
    );
  }
  const share = MAX_RELEASED_BUFFERS / threads.slotsUsed();
  if (released.count >= Math.max(share, FEWEST_BUFFERS_WORTH_COLLECTING)) collectGarbage();
  threads.countBuffers(count);
}

/** Stops counting buffers that this thread reserved and no longer refers to. */
export function releaseBuffers(count: number): void {
  if (count === 0) return;
  ThreadTable.inherited().countBuffers(-count);
  released.count += count;
}

function collectGarbage(): void {
  released.count = 0;
  try {
    new ArrayBuffer(2 ** 52);
  } catch {
    // The engine collects all garbage before it gives up on an allocation. It needs no flag.
  }
}
