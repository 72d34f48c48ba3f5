/**
 * The buffer behind a region. Other threads can follow only a buffer that grows in place, but those
 * are scarce (`buffer-budget.ts`). So a backing starts as a plain buffer that is replaced to grow,
 * and becomes growable when it gets large or its cache is first shared.
 */
import { CacheError } from '../support/errors.js';
import { hasRoomFor, memoryLimits } from './system-memory.js';

export const LARGEST_BACKING_BYTES = 2 ** 32;
const LARGEST_PLAIN_BYTES = 128 * 1024;
const PAGE_BYTES = 4096;
const LARGEST_STEP_BYTES = 2 ** 20;
const MARKS = 8192;
/** Under `ulimit -v`, the largest backing reserves this share of the limit. */
const ADDRESS_SPACE_SHARE = 1 / 32;

const EMPTY = new SharedArrayBuffer(0);

/** Thrown when a backing cannot grow. A cache with soft values catches it and makes room. */
export class OutOfMemory extends CacheError {
  constructor(reason: string, cause?: unknown) {
    super(
      'LIMIT_EXCEEDED',
      `The cache is full: ${reason}. Bound it with maximumBytes(), or use softValues().`,
      cause === undefined ? undefined : { cause },
    );
  }
}

/** The cache that a backing belongs to. Either method may refuse by throwing. */
export interface BackingOwner {
  approveGrowth(extraBytes: number): void;
  approveGrowableBuffer(): void;
}

export class Backing {
  /**
   * `mark` tells this backing from all others. An empty buffer can hold no id, so the mark is
   * carried in the low bits of its maximum length.
   */
  constructor(
    private readonly owner: BackingOwner,
    private readonly maxBytes: number,
    private readonly mark: number,
    public buffer: SharedArrayBuffer = EMPTY,
  ) {}

  /** Whether `buffer` is the one that was made for this backing. */
  isGenuine(): boolean {
    const { buffer } = this;
    if (!(buffer instanceof SharedArrayBuffer) || !buffer.growable) return false;
    return (buffer.maxByteLength / 8) % MARKS === this.mark % MARKS;
  }

  /** Makes the buffer at least this long. It may be a new buffer afterwards. */
  growTo(neededBytes: number): void {
    const { byteLength } = this.buffer;
    if (neededBytes <= byteLength) return;
    if (!this.buffer.growable) {
      const plainBytes = Math.max(2 ** Math.ceil(Math.log2(neededBytes)), 1024);
      if (plainBytes <= LARGEST_PLAIN_BYTES) {
        this.moveTo(orOutOfMemory(() => new SharedArrayBuffer(plainBytes)));
        return;
      }
      this.makeGrowable();
    }
    const limitBytes = this.buffer.maxByteLength;
    if (neededBytes > limitBytes) {
      throw new OutOfMemory(
        'a segment has reached its size limit; a higher concurrencyLevel adds segments',
      );
    }
    // Growing in place copies nothing, so the steps can be small.
    const steppedBytes = byteLength + Math.min(byteLength / 16, LARGEST_STEP_BYTES);
    const pages = Math.ceil(Math.max(neededBytes, steppedBytes) / PAGE_BYTES);
    const newBytes = Math.min(pages * PAGE_BYTES, limitBytes);
    if (newBytes > LARGEST_PLAIN_BYTES && !hasRoomFor(newBytes - byteLength)) {
      throw new OutOfMemory('the process is close to its memory limit');
    }
    this.owner.approveGrowth(newBytes - byteLength);
    orOutOfMemory(() => this.buffer.grow(newBytes));
  }

  /** Moves to a buffer that other threads can follow. */
  makeGrowable(): void {
    if (this.buffer.growable) return;
    this.owner.approveGrowableBuffer();
    const addressBytes = memoryLimits().addressSpaceBytes * ADDRESS_SPACE_SHARE;
    const reservedBytes = this.maxBytes * Math.min(1, addressBytes / LARGEST_BACKING_BYTES);
    const markedUnits = (Math.floor(reservedBytes / 8 / MARKS) - 1) * MARKS + (this.mark % MARKS);
    const options = { maxByteLength: 8 * markedUnits };
    this.moveTo(orOutOfMemory(() => new SharedArrayBuffer(this.buffer.byteLength, options)));
  }

  private moveTo(buffer: SharedArrayBuffer): void {
    if (this.buffer.byteLength > 0) new Int32Array(buffer).set(new Int32Array(this.buffer));
    this.buffer = buffer;
  }
}

function orOutOfMemory<T>(allocate: () => T): T {
  try {
    return allocate();
  } catch (error) {
    throw new OutOfMemory('the system refused more memory', error);
  }
}
