/**
 * All the shared memory of one cache, and the handle that carries it to another thread: one control
 * buffer of fixed size, and a growable buffer for each region. Every thread builds the same
 * structures in the same order, and so is dealt the same parts.
 *
 *   control   MAGIC  CHECKSUM  CREATOR  THREAD_TABLE_ID  SEED_0  SEED_1  SETTINGS_BYTES  PARTS_BYTES
 *             the settings, as JSON
 *             the parts that `carve` deals out
 */
import { types } from 'node:util';
import { CacheError } from '../support/errors.js';
import { randomWords } from '../support/random.js';
import { LAYOUT_VERSION } from '../threads/thread-local.js';
import { ThreadTable } from '../threads/thread-table.js';
import { Backing, type BackingOwner, OutOfMemory, USUAL_GROWTH } from './backing.js';
import { releaseBuffers, reserveBuffers } from './buffer-budget.js';
import type { Budget } from './pages/budget.js';
import { memoryLimits } from './system-memory.js';

const MAGIC = 0;
const CHECKSUM = 1;
const CREATOR = 2;
const THREAD_TABLE_ID = 3;
const SEED_0 = 4;
const SEED_1 = 5;
const SETTINGS_BYTES = 6;
const PARTS_BYTES = 7;
const HEADER_BYTES = 32;
const MAGIC_NUMBER = 0x7cac4e00 + LAYOUT_VERSION;

/** Two cache lines, since processors fetch them in pairs. */
export const LINE_BYTES = 128;
/** A cache stops here, rather than have the system kill the process. */
const LARGEST_SHARE_OF_MEMORY = 0.75;
/** Of `ulimit -v`: what a cache with no budget reserves, what it may if that is little, and any cache's most. */
const ADDRESS_SHARE = 1 / 32;
const SMALL_LIMIT_ADDRESS_SHARE = 1 / 4;
const SMALL_LIMIT_ADDRESS_BYTES = 2 ** 31;
const LARGEST_ADDRESS_SHARE = 1 / 2;

/** What a `CacheHandle` is inside. */
export interface MemoryHandle {
  threadcache: number;
  control: SharedArrayBuffer;
  threads: SharedArrayBuffer;
  regions: SharedArrayBuffer[];
}

function release(reserved: { buffers: number }, sizeBytes = 0): void {
  releaseBuffers(reserved.buffers, sizeBytes);
  reserved.buffers = 0;
}

const unclosed = new FinalizationRegistry(release);

export class Memory implements BackingOwner {
  /** Tells this cache from every other in the process. */
  readonly id: string;
  /** The token of the thread that built the cache. */
  readonly creator: number;
  readonly seeds: Int32Array;
  /** Set for a cache with `maximumBytes`, before any backing is dealt out. */
  budget: Budget | undefined;
  private readonly backings: Backing[] = [];
  private carvedBytes: number;
  private readonly reserved = { buffers: 0 };
  private unusedReservations = 0;

  private constructor(
    readonly control: SharedArrayBuffer,
    readonly threads: ThreadTable,
    /** The JSON that the cache was created with. */
    readonly settings: string,
    private readonly received?: SharedArrayBuffer[],
  ) {
    const header = new Int32Array(control, 0, HEADER_BYTES / 4);
    this.seeds = Int32Array.of(header[SEED_0], header[SEED_1]);
    this.id = this.seeds.join();
    this.creator = header[CREATOR];
    this.carvedBytes = wholeLines(HEADER_BYTES + header[SETTINGS_BYTES]);
  }

  /** New memory, with `partsBytes` for `carve`. */
  static create(settings: string, partsBytes: number): Memory {
    const threads = ThreadTable.inherited();
    threads.join();
    const settingsBytes = Buffer.byteLength(settings);
    const control = new SharedArrayBuffer(wholeLines(HEADER_BYTES + settingsBytes) + partsBytes);
    const header = new Int32Array(control, 0, HEADER_BYTES / 4);
    header[MAGIC] = MAGIC_NUMBER;
    header[CREATOR] = threads.token;
    header[THREAD_TABLE_ID] = threads.id;
    [header[SEED_0], header[SEED_1]] = randomWords(2);
    header[SETTINGS_BYTES] = settingsBytes;
    header[PARTS_BYTES] = partsBytes;
    Buffer.from(control).write(settings, HEADER_BYTES);
    header[CHECKSUM] = checksumOf(control, settingsBytes);
    return new Memory(control, threads, settings);
  }

  /** The memory behind a handle. Its regions are checked as they are dealt out. */
  static open(handle: unknown): Memory {
    const { threadcache, control, threads, regions } = (handle ?? {}) as Partial<MemoryHandle>;
    if (typeof threadcache === 'number' && threadcache !== LAYOUT_VERSION) {
      throw new CacheError(
        'CONFIG_MISMATCH',
        `This cache was made by a copy of threadcache with memory layout ${threadcache}, and this ` +
          `copy has layout ${LAYOUT_VERSION}. Use one version of threadcache in the process.`,
      );
    }
    const table = ThreadTable.of(threads);
    if (threadcache !== LAYOUT_VERSION || !table || !Array.isArray(regions)) throw damagedHandle();
    if (!types.isSharedArrayBuffer(control) || !isIntact(control, table)) throw damagedHandle();
    table.join();
    const settingsBytes = new Int32Array(control, 0, HEADER_BYTES / 4)[SETTINGS_BYTES];
    const settings = Buffer.from(control, HEADER_BYTES, settingsBytes).toString();
    // A copy, since an array keeps alive the realm that made it.
    return new Memory(control, table, settings, [...regions]);
  }

  /** Deals out zeroed control memory on cache lines of its own, and returns its byte offset. */
  carve(sizeBytes: number): number {
    const offset = this.carvedBytes;
    this.carvedBytes += wholeLines(sizeBytes);
    if (this.carvedBytes > this.control.byteLength) throw new Error('The control buffer is full');
    return offset;
  }

  /** Deals out control memory as words. */
  carveWords(count: number): Int32Array {
    return new Int32Array(this.control, this.carve(4 * count), count);
  }

  /** Deals out the next region's buffer. */
  nextBacking(maxBytes: number, growth = this.budget?.tableGrowth ?? USUAL_GROWTH): Backing {
    const index = this.backings.length;
    const backing = new Backing(this, maxBytes, growth, this.markOf(index), this.received?.[index]);
    if (this.received && !backing.isGenuine()) throw damagedHandle();
    this.backings.push(backing);
    return backing;
  }

  /** Throws unless `other`, opened from a handle to this same cache, got all of its buffers. */
  checkRegionsOf(other: Memory): void {
    for (let i = 0; i < this.backings.length; i++) other.nextBacking(0);
  }

  /** Makes every buffer one that other threads can follow. Views must be remade afterwards. */
  share(): MemoryHandle {
    const plain = this.backings.filter((backing) => !backing.buffer.growable);
    if (plain.length > this.unusedReservations) this.reserve(plain.length);
    for (const backing of plain) backing.makeGrowable();
    return {
      threadcache: LAYOUT_VERSION,
      control: this.control,
      threads: this.threads.buffer,
      regions: this.backings.map((backing) => backing.buffer),
    };
  }

  allocatedBytes(): number {
    let total = this.control.byteLength;
    for (const backing of this.backings) total += backing.buffer.byteLength;
    return total;
  }

  /** Call when this thread has finished with the cache. */
  release(): void {
    release(this.reserved, this.allocatedBytes());
  }

  approveGrowth(extraBytes: number): void {
    const limitBytes = memoryLimits().availableBytes * LARGEST_SHARE_OF_MEMORY;
    if (this.allocatedBytes() + extraBytes > limitBytes) {
      throw new OutOfMemory('it holds three quarters of the memory available to the process');
    }
  }

  approveGrowableBuffer(): void {
    if (this.unusedReservations === 0) this.reserve(1);
    this.unusedReservations--;
  }

  addressBytesFor(maxBytes: number): number {
    const limitBytes = memoryLimits().addressSpaceBytes;
    if (limitBytes === Infinity) return maxBytes;
    const { budget } = this;
    const wanted = (most: number): number => Math.min(most, budget?.addressBytesFor(most) ?? most);
    const totalBytes = this.backings.reduce((sum, backing) => sum + wanted(backing.maxBytes), 0);
    const leastBytes = Math.min(limitBytes * SMALL_LIMIT_ADDRESS_SHARE, SMALL_LIMIT_ADDRESS_BYTES);
    const shareBytes = budget
      ? limitBytes * LARGEST_ADDRESS_SHARE
      : Math.max(limitBytes * ADDRESS_SHARE, leastBytes);
    return wanted(maxBytes) * Math.min(1, shareBytes / totalBytes);
  }

  private reserve(count: number): void {
    reserveBuffers(count);
    if (this.reserved.buffers === 0) unclosed.register(this, this.reserved);
    this.reserved.buffers += count;
    this.unusedReservations += count;
  }

  private markOf(index: number): number {
    return (this.seeds[0] >>> 8) + index;
  }
}

/** The error for anything that is not a whole handle. */
export function damagedHandle(): CacheError {
  return new CacheError(
    'INVALID_OPTION',
    'This is not a cache handle, or it is damaged. Pass what cache.handle() returned, unchanged, ' +
      'through workerData or postMessage. It cannot go through JSON or to another process.',
  );
}

function isIntact(control: SharedArrayBuffer, threads: ThreadTable): boolean {
  if (control.byteLength < HEADER_BYTES) return false;
  const header = new Int32Array(control, 0, HEADER_BYTES / 4);
  const settingsBytes = header[SETTINGS_BYTES];
  return (
    header[MAGIC] === MAGIC_NUMBER &&
    header[THREAD_TABLE_ID] === threads.id &&
    settingsBytes > 0 &&
    header[PARTS_BYTES] > 0 &&
    control.byteLength === wholeLines(HEADER_BYTES + settingsBytes) + header[PARTS_BYTES] &&
    header[CHECKSUM] === checksumOf(control, settingsBytes)
  );
}

function checksumOf(control: SharedArrayBuffer, settingsBytes: number): number {
  const words = new Int32Array(control, 0, Math.ceil((HEADER_BYTES + settingsBytes) / 4));
  let sum = 0;
  for (let i = CHECKSUM + 1; i < words.length; i++) sum = (Math.imul(sum, 31) + words[i]) | 0;
  return sum;
}

/** Rounds up to whole cache lines. */
export function wholeLines(sizeBytes: number): number {
  return Math.ceil(sizeBytes / LINE_BYTES) * LINE_BYTES;
}
