/**
 * Each growable buffer takes memory mappings, and the process aborts when those run out, at about
 * 40,000 buffers. The garbage collector does not see them as a reason to run. So live buffers are
 * counted against a limit, and a collection is provoked when many have been let go.
 *
 * The count misses buffers that outlive their creator's use of them, in a handle or another thread.
 * So where mappings are scarce, on Linux, the address space that the process holds is checked too.
 */
import { CacheError } from '../support/errors.js';
import { threadLocal } from '../threads/thread-local.js';
import { ThreadTable } from '../threads/thread-table.js';
import { addressSpaceInUseBytes } from './system-memory.js';

const MAX_LIVE_BUFFERS = 20_000;
/** Shared out among the threads, since each collects its own garbage. */
const MAX_RELEASED_BUFFERS = 4000;
const FEWEST_BUFFERS_WORTH_COLLECTING = 200;
/** About 26,000 buffers, which reserve 2 GiB each on average. */
const MAX_ADDRESS_SPACE_BYTES = 52 * 2 ** 40;
const BUFFERS_PER_ADDRESS_CHECK = 100;

const released = threadLocal('released buffers', () => ({ count: 0 }));
/** Starts due, so that short-lived threads check too. */
let buffersSinceAddressCheck = BUFFERS_PER_ADDRESS_CHECK;

/** Counts `count` more buffers, or throws. */
export function reserveBuffers(count: number): void {
  const threads = ThreadTable.inherited();
  threads.join();
  if (threads.bufferCount() + count > MAX_LIVE_BUFFERS) throw tooManyCaches();
  const share = MAX_RELEASED_BUFFERS / threads.slotsUsed();
  if (released.count >= Math.max(share, FEWEST_BUFFERS_WORTH_COLLECTING)) collectGarbage();
  checkAddressSpace(count);
  threads.countBuffers(count);
}

/** Stops counting buffers that this thread reserved and no longer refers to. */
export function releaseBuffers(count: number): void {
  if (count === 0) return;
  ThreadTable.inherited().countBuffers(-count);
  released.count += count;
}

function checkAddressSpace(count: number): void {
  buffersSinceAddressCheck += count;
  if (buffersSinceAddressCheck < BUFFERS_PER_ADDRESS_CHECK) return;
  if (addressSpaceInUseBytes() > MAX_ADDRESS_SPACE_BYTES) {
    collectGarbage();
    if (addressSpaceInUseBytes() > MAX_ADDRESS_SPACE_BYTES) throw tooManyCaches();
  }
  buffersSinceAddressCheck = 0;
}

function tooManyCaches(): CacheError {
  return new CacheError(
    'LIMIT_EXCEEDED',
    `Too many caches are in memory: shared and large ones may hold ${MAX_LIVE_BUFFERS} buffers in ` +
      'all, about 1,100 caches. Call close() on those that are no longer needed, and drop their handles.',
  );
}

function collectGarbage(): void {
  released.count = 0;
  try {
    new ArrayBuffer(2 ** 52);
  } catch {
    // The engine collects all garbage before it gives up on an allocation. It needs no flag.
  }
}
