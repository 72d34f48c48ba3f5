/**
 * A packet is an encoded key or value in private memory: what the codec hands to the store, and
 * what it gets back. Packets start on 8-byte boundaries, because unaligned copies to and from
 * shared memory are several times slower, and they share slabs, because an ArrayBuffer with its
 * views costs more than a whole cache hit.
 */
import { digestOf, LONGEST_HASHED_STRING } from './map-key.js';

const SLAB_BYTES = 16 * 1024;
const LARGEST_KEPT_SCRATCH_BYTES = 4 * 2 ** 20;
/** Up to here a loop beats the fixed cost of `subarray` and `set`. */
const LONGEST_LOOP_COPY_WORDS = 64;

/** One private buffer, seen four ways. */
export class Slab {
  readonly bytes: Buffer;
  readonly words: Int32Array;
  readonly floats: Float64Array;
  /** For numbers at any offset. */
  readonly fields: DataView;

  constructor(sizeBytes: number) {
    const { buffer } = Buffer.allocUnsafeSlow(alignBytes(sizeBytes));
    this.bytes = Buffer.from(buffer);
    this.words = new Int32Array(buffer);
    this.floats = new Float64Array(buffer);
    this.fields = new DataView(buffer);
  }
}

let sharedSlab = new Slab(SLAB_BYTES);
let sharedSlabUsed = 0;

/** Tagged bytes. Only `length` bytes from `start` have a meaning; a key's last word is zero-padded. */
export class Packet {
  constructor(
    public slab: Slab,
    /** The offset in the slab, in bytes: a multiple of 8. */
    public start: number,
    public length: number,
    /** 0 to 15: how the codec reads the bytes. Always 0 for a key. */
    public tag: number,
  ) {}

  /** A packet of `length` unwritten bytes that nothing else will overwrite. */
  static allocate(length: number, tag: number): Packet {
    const sizeBytes = alignBytes(length);
    if (sizeBytes > SLAB_BYTES / 4) return new Packet(new Slab(sizeBytes), 0, length, tag);
    if (sharedSlabUsed + sizeBytes > SLAB_BYTES) {
      sharedSlab = new Slab(SLAB_BYTES);
      sharedSlabUsed = 0;
    }
    sharedSlabUsed += sizeBytes;
    return new Packet(sharedSlab, sharedSlabUsed - sizeBytes, length, tag);
  }

  /** A packet with a copy of `bytes`, zero-padded so that it can serve as a key. */
  static from(bytes: Uint8Array, tag = 0): Packet {
    const packet = Packet.allocate(bytes.length, tag);
    if (bytes.length % 4 !== 0) packet.slab.words[(packet.start + bytes.length) >> 2] = 0;
    packet.slab.bytes.set(bytes, packet.start);
    return packet;
  }

  /** A copy that outlives the next use of a scratch packet. */
  copy(): Packet {
    const copy = Packet.allocate(this.length, this.tag);
    copyWords(this.slab.words, this.start >> 2, copy.slab.words, copy.start >> 2, this.wordCount());
    return copy;
  }

  /** The bytes themselves, not a copy. */
  view(): Buffer {
    return this.slab.bytes.subarray(this.start, this.start + this.length);
  }

  /** A string to key a `Map` by: a character for each byte, or a digest if there are many. */
  text(): string {
    if (this.length > LONGEST_HASHED_STRING) return digestOf(this.view());
    return this.slab.bytes.toString('latin1', this.start, this.start + this.length);
  }

  wordCount(): number {
    return (this.length + 3) >> 2;
  }
}

/** A packet that is written again and again, so that a hit or a write allocates nothing. */
export class ScratchPacket {
  private readonly packet = new Packet(new Slab(1024), 0, 0, 0);

  /** Room for `length` bytes at offset 0. It overwrites what the last call returned. */
  take(length: number, tag: number): Packet {
    const { packet } = this;
    if (length > packet.slab.bytes.length) {
      if (length > LARGEST_KEPT_SCRATCH_BYTES) return Packet.allocate(length, tag);
      packet.slab = new Slab(Math.min(length * 2, LARGEST_KEPT_SCRATCH_BYTES));
    }
    packet.length = length;
    packet.tag = tag;
    return packet;
  }
}

/** Rounds up to a multiple of 8. */
export function alignBytes(length: number): number {
  return (length + 7) & ~7;
}

/** Copies between ranges that do not overlap. */
export function copyWords(
  source: Int32Array,
  from: number,
  target: Int32Array,
  to: number,
  count: number,
): void {
  if (count > LONGEST_LOOP_COPY_WORDS) return target.set(source.subarray(from, from + count), to);
  // Two at a time, which halves the loop's own checks. `| 0` spares the checks for overflow.
  if (count & 1) target[to] = source[from];
  for (let i = count & 1; i < count; i = (i + 2) | 0) {
    const first = source[(from + i) | 0];
    const second = source[(from + i + 1) | 0];
    target[(to + i) | 0] = first;
    target[(to + i + 1) | 0] = second;
  }
}

/** The words that hold `length` bytes, padded to 8. */
export function wordsFor(length: number): number {
  return ((length + 7) >> 3) << 1;
}

/** Whether the words from `start` are those of `key`. */
export function matches(words: Int32Array, start: number, key: Packet): boolean {
  const keyWords = key.slab.words;
  const first = key.start >> 2;
  for (let i = key.wordCount() - 1; i >= 0; i--) {
    if (words[start + i] !== keyWords[first + i]) return false;
  }
  return true;
}

/** A private copy of `length` bytes from the word at `start`. */
export function packetAt(words: Int32Array, start: number, length: number, tag: number): Packet {
  const packet = Packet.allocate(length, tag);
  copyWords(words, start, packet.slab.words, packet.start >> 2, packet.wordCount());
  return packet;
}
