/**
 * The fields that structured keys and exact values are made of. All are little-endian.
 *
 *   count    an unsigned integer, 7 bits to a byte, low bits first; the high bit means "more"
 *   int32    4 bytes
 *   float    8 bytes, IEEE 754
 *   blob     count of bytes, then the bytes
 *   text     count = 2 * length, then Latin-1, if every character allows it;
 *            otherwise count = 2 * length + 1, then UTF-16 code units
 *   bigint   text, in lower-case hexadecimal, after a "-" if negative
 */
import { MAX_ENTRY_BYTES } from '../support/limits.js';
import { Packet } from '../support/packet.js';
import { type Subject, tooLarge, unreadable } from './refusals.js';
import { isLatin1, LONGEST_LOOP_TEXT, parseBigInt, type TextBuffer, textBuffer } from './text.js';

const FIRST_BUFFER_BYTES = 1024;
const LARGEST_KEPT_BUFFER_BYTES = 2 ** 20;
const LONGEST_LOOP_COPY_BYTES = 64;

/** Taken while in use, since a getter may start another encoding in the middle of this one. */
let spareBuffer: TextBuffer | undefined;

export type FieldWriter = Omit<ByteWriter, 'finish'>;

/** A growing run of fields. Throws `LIMIT_EXCEEDED` before it outgrows an entry. */
export class ByteWriter {
  length = 0;
  private buffer: TextBuffer;

  /**
   * `measure` gives the whole length. It is asked once that proves to be large, so that what is too
   * large is refused before any memory is taken for it.
   */
  constructor(
    private readonly subject: Subject,
    private measure?: () => number,
  ) {
    this.buffer = spareBuffer ?? (Buffer.allocUnsafeSlow(FIRST_BUFFER_BYTES) as TextBuffer);
    spareBuffer = undefined;
  }

  byte(value: number): void {
    const at = this.advance(1);
    this.buffer[at] = value;
  }

  count(value: number): void {
    for (; value > 127; value = Math.floor(value / 128)) this.byte((value & 127) | 128);
    this.byte(value);
  }

  int32(value: number): void {
    const at = this.advance(4);
    this.buffer.writeInt32LE(value, at);
  }

  float(value: number): void {
    const at = this.advance(8);
    this.buffer.writeDoubleLE(value, at);
    // NaN has many bit patterns, and equal keys need equal bytes.
    if (Number.isNaN(value)) this.buffer.fill(0, at, at + 6).writeUInt16LE(0x7ff8, at + 6);
  }

  blob(bytes: Uint8Array): void {
    this.count(bytes.length);
    const at = this.advance(bytes.length);
    if (bytes.length > 0) this.buffer.set(bytes, at);
  }

  text(text: string): void {
    const { length } = text;
    if (length <= LONGEST_LOOP_TEXT && this.tryShortLatin1(text)) return;
    if (length > MAX_ENTRY_BYTES) throw tooLarge(this.subject);
    if (isLatin1(text)) {
      this.count(2 * length);
      const at = this.advance(length);
      this.buffer.latin1Write(text, at, length);
    } else {
      this.count(2 * length + 1);
      const at = this.advance(2 * length);
      this.buffer.ucs2Write(text, at, 2 * length);
    }
  }

  bigint(value: bigint): void {
    this.text(value.toString(16));
  }

  zeros(count: number): void {
    const at = this.advance(count);
    this.buffer.fill(0, at, at + count);
  }

  /** Writes again what was written from `start` to `end`. */
  repeat(start: number, end: number): void {
    const at = this.advance(end - start);
    this.buffer.copyWithin(at, start, end);
  }

  /** Ends the writer's life, and returns its bytes in a zero-padded packet of their own. */
  finish(tag: number): Packet {
    const { buffer, length } = this;
    if (buffer.length <= LARGEST_KEPT_BUFFER_BYTES) spareBuffer = buffer;
    if (length > LONGEST_LOOP_COPY_BYTES) return Packet.from(buffer.subarray(0, length), tag);
    const packet = Packet.allocate(length, tag);
    const { slab, start } = packet;
    slab.words[(start + length - 1) >> 2] = 0;
    for (let i = 0; i < length; i++) slab.bytes[start + i] = buffer[i];
    return packet;
  }

  private tryShortLatin1(text: string): boolean {
    const at = this.advance(1 + text.length);
    const { buffer } = this;
    let allBits = 0;
    buffer[at] = 2 * text.length;
    for (let i = 0; i < text.length; i++) allBits |= buffer[at + 1 + i] = text.charCodeAt(i);
    if (allBits > 255) this.length = at;
    return allBits <= 255;
  }

  /** Makes room for `sizeBytes` more, which may replace the buffer, and says where they start. */
  private advance(sizeBytes: number): number {
    const at = this.length;
    if (at + sizeBytes > this.buffer.length) this.grow(at + sizeBytes);
    this.length = at + sizeBytes;
    return at;
  }

  private grow(neededBytes: number): void {
    if (neededBytes > MAX_ENTRY_BYTES) throw tooLarge(this.subject);
    let sizeBytes = Math.min(2 * neededBytes, MAX_ENTRY_BYTES);
    if (this.measure && neededBytes > LARGEST_KEPT_BUFFER_BYTES) {
      sizeBytes = Math.max(neededBytes, this.measure());
      this.measure = undefined;
    }
    const larger = Buffer.allocUnsafeSlow(sizeBytes);
    this.buffer.copy(larger, 0, 0, this.length);
    this.buffer = larger as TextBuffer;
  }
}

/** Counts the bytes that a `ByteWriter` would write, and refuses as it would. */
export class ByteCounter implements FieldWriter {
  length = 0;

  constructor(private readonly subject: Subject) {}

  byte(): void {
    this.zeros(1);
  }

  count(value: number): void {
    for (; value > 127; value = Math.floor(value / 128)) this.byte();
    this.byte();
  }

  int32(): void {
    this.zeros(4);
  }

  float(): void {
    this.zeros(8);
  }

  blob({ length }: Uint8Array): void {
    this.count(length);
    this.zeros(length);
  }

  text(text: string): void {
    this.count(2 * text.length);
    this.zeros(text.length);
    if (!isLatin1(text)) this.zeros(text.length);
  }

  bigint(value: bigint): void {
    this.text(value.toString(16));
  }

  zeros(count: number): void {
    this.length += count;
    if (this.length > MAX_ENTRY_BYTES) throw tooLarge(this.subject);
  }

  repeat(start: number, end: number): void {
    this.zeros(end - start);
  }
}

/** Reads what a `ByteWriter` wrote, and never past the end of the packet. */
export class ByteReader {
  private readonly buffer: TextBuffer;
  private readonly end: number;
  private at: number;

  constructor(
    packet: Packet,
    private readonly subject: Subject,
  ) {
    this.buffer = textBuffer(packet);
    this.at = packet.start;
    this.end = packet.start + packet.length;
  }

  byte(): number {
    return this.buffer[this.advance(1)];
  }

  count(): number {
    let value = 0;
    for (let scale = 1; scale < 2 ** 35; scale *= 128) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    throw unreadable(this.subject);
  }

  int32(): number {
    return this.buffer.readInt32LE(this.advance(4));
  }

  float(): number {
    return this.buffer.readDoubleLE(this.advance(8));
  }

  /** A copy, which fills an ArrayBuffer of its own. */
  blob(): Uint8Array<ArrayBuffer> {
    const start = this.advance(this.count());
    return new Uint8Array(this.buffer.subarray(start, this.at));
  }

  text(): string {
    const count = this.count();
    const isWide = count % 2 === 1;
    const start = this.advance(isWide ? count - 1 : count / 2);
    return isWide ? this.buffer.ucs2Slice(start, this.at) : this.buffer.latin1Slice(start, this.at);
  }

  bigint(): bigint {
    return parseBigInt(this.text());
  }

  position(): number {
    return this.at;
  }

  leftBytes(): number {
    return this.end - this.at;
  }

  /** Skips up to `most` bytes of zero, and says how many. */
  skipZeros(most: number): number {
    const { buffer, at: start } = this;
    const end = Math.min(start + most, this.end);
    let at = start;
    while (at < end && buffer[at] === 0) at++;
    this.at = at;
    return at - start;
  }

  /** Skips the next bytes if they are those between two earlier positions, and says whether. */
  skipRepeat(start: number, end: number): boolean {
    const { buffer, at } = this;
    const length = end - start;
    if (length > this.leftBytes()) return false;
    const loopBytes = Math.min(length, LONGEST_LOOP_COPY_BYTES);
    for (let i = 0; i < loopBytes; i++) if (buffer[start + i] !== buffer[at + i]) return false;
    if (buffer.compare(buffer, start, end, at, at + length) !== 0) return false;
    this.at += length;
    return true;
  }

  private advance(sizeBytes: number): number {
    const { at } = this;
    if (at + sizeBytes > this.end) throw unreadable(this.subject);
    this.at = at + sizeBytes;
    return at;
  }
}
