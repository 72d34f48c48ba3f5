/**
 * Each growable buffer takes memory mappings, and the process aborts when those run out, at about
 * 40,000 buffers. The garbage collector does not see them as a reason to run. So live buffers are
 * counted against a limit, and a collection is provoked when many, or large ones, have been let go.
 *
 * The count misses buffers that outlive their creator's use of them, in a handle or another thread.
 * So where mappings are scarce, on Linux, the address space that the process holds is checked too.
 */
import { collectGarbage } from '../support/collect-garbage.js';
import { CacheError } from '../support/errors.js';
import { backgroundTimeout } from '../support/no-context.js';
import { threadLocal } from '../threads/thread-local.js';
import { ThreadTable } from '../threads/thread-table.js';
import { addressSpaceInUseBytes } from './system-memory.js';

const MAX_LIVE_BUFFERS = 20_000;
/** What the live ones leave of this is shared out, since each thread collects its own garbage. */
const MAX_BUFFERS = 24_000;
const MAX_RELEASED_BYTES = 2 ** 29;
const FEWEST_BUFFERS_WORTH_COLLECTING = 200;
/** About 26,000 buffers, which reserve 2 GiB each on average. */
const MAX_ADDRESS_SPACE_BYTES = 52 * 2 ** 40;
const BUFFERS_PER_ADDRESS_CHECK = 100;

const released = threadLocal('released buffers', () => ({ count: 0, bytes: 0 }));
/** Starts due, so that short-lived threads check too. */
let buffersSinceAddressCheck = BUFFERS_PER_ADDRESS_CHECK;

/** Counts `count` more buffers, or throws. */
export function reserveBuffers(count: number): void {
  const threads = ThreadTable.inherited();
  threads.join();
  const live = threads.bufferCount() + count;
  if (live > MAX_LIVE_BUFFERS) throw tooManyCaches();
  const share = Math.max(
    (MAX_BUFFERS - live) / threads.slotsUsed(),
    FEWEST_BUFFERS_WORTH_COLLECTING,
  );
  if (released.count >= share || released.bytes >= MAX_RELEASED_BYTES) collectReleased();
  checkAddressSpace(count);
  threads.countBuffers(count);
}

/** Stops counting buffers that this thread reserved and no longer refers to. */
export function releaseBuffers(count: number, sizeBytes: number): void {
  if (count === 0) return;
  ThreadTable.inherited().countBuffers(-count);
  released.count += count;
  released.bytes += sizeBytes;
}

/** Counts memory that this thread has let go of, though it may never build another cache. */
export function releaseBytes(sizeBytes: number): void {
  released.bytes += sizeBytes;
  const isDue = (): boolean => released.bytes >= MAX_RELEASED_BYTES;
  // Later, when the caller no longer refers to it.
  if (isDue()) backgroundTimeout(() => isDue() && collectReleased(), 0);
}

function checkAddressSpace(count: number): void {
  buffersSinceAddressCheck += count;
  if (buffersSinceAddressCheck < BUFFERS_PER_ADDRESS_CHECK) return;
  if (addressSpaceInUseBytes() > MAX_ADDRESS_SPACE_BYTES) {
    collectReleased();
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

function collectReleased(): void {
  released.count = released.bytes = 0;
  collectGarbage();
}
