/**
 * The buffer behind a region. Other threads can follow only a buffer that grows in place, but those
 * are scarce (`buffer-budget.ts`). So a backing starts as a plain buffer that is replaced to grow,
 * and becomes growable when it gets large or its cache is first shared.
 */
import { types } from 'node:util';
import { CacheError } from '../support/errors.js';
import { hasRoomFor } from './system-memory.js';

export const LARGEST_BACKING_BYTES = 2 ** 32;
const LARGEST_PLAIN_BYTES = 128 * 1024;
const LARGEST_STEP_BYTES = 2 ** 20;
const MARKS = 8192;
/** Holds the largest plain buffer, whatever the mark takes off. */
const LEAST_RESERVED_BYTES = 2 * LARGEST_PLAIN_BYTES;

/** How much more than it is asked for a backing may take. */
export interface Growth {
  /** It doubles up to this size. */
  largestPlainBytes: number;
  /** From there it grows by at least this share of its size, in whole units. */
  stepShare: number;
  unitBytes: number;
}

export const USUAL_GROWTH: Growth = {
  largestPlainBytes: LARGEST_PLAIN_BYTES,
  stepShare: 1 / 16,
  unitBytes: 4096,
};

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

/** The cache that a backing belongs to. It withholds approval by throwing. */
export interface BackingOwner {
  approveGrowth(extraBytes: number): void;
  approveGrowableBuffer(): void;
  /** The addresses to reserve for a backing that could use `maxBytes`. */
  addressBytesFor(maxBytes: number): number;
}

export class Backing {
  /**
   * `mark` tells this backing from all others. An empty buffer can hold no id, so the mark is
   * carried in the low bits of its maximum length.
   */
  constructor(
    private readonly owner: BackingOwner,
    readonly maxBytes: number,
    private readonly growth: Growth,
    private readonly mark: number,
    public buffer: SharedArrayBuffer = EMPTY,
  ) {}

  /** Whether `buffer` is the one that was made for this backing. */
  isGenuine(): boolean {
    const { buffer } = this;
    if (!types.isSharedArrayBuffer(buffer) || !buffer.growable) return false;
    return (buffer.maxByteLength / 8) % MARKS === this.mark % MARKS;
  }

  /** Makes the buffer at least this long. It may be a new buffer afterwards. */
  growTo(neededBytes: number): void {
    const { byteLength } = this.buffer;
    if (neededBytes <= byteLength) return;
    const { largestPlainBytes, stepShare, unitBytes } = this.growth;
    if (!this.buffer.growable) {
      const plainBytes = Math.max(2 ** Math.ceil(Math.log2(neededBytes)), 1024);
      if (plainBytes <= largestPlainBytes) {
        this.moveTo(orOutOfMemory(() => new SharedArrayBuffer(plainBytes)));
        return;
      }
      this.makeGrowable();
    }
    const limitBytes = this.buffer.maxByteLength;
    if (neededBytes > limitBytes) {
      throw new OutOfMemory(
        limitBytes > this.maxBytes - LEAST_RESERVED_BYTES
          ? 'a segment has reached its size limit; a higher concurrencyLevel adds segments'
          : 'it has used its share of the address space that ulimit -v allows',
      );
    }
    // Growing in place copies nothing, so the steps can be small.
    const steppedBytes = byteLength + Math.min(byteLength * stepShare, LARGEST_STEP_BYTES);
    const units = Math.ceil(Math.max(neededBytes, steppedBytes) / unitBytes);
    const newBytes = Math.min(units * unitBytes, limitBytes);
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
    const reservedBytes = Math.max(this.owner.addressBytesFor(this.maxBytes), LEAST_RESERVED_BYTES);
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
