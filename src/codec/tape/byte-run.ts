import { Slab } from '../../support/packet.js';
import { tooLarge } from '../refusals.js';
import type { TextBuffer } from '../text.js';

const FIRST_CAPACITY_BYTES = 2048;
/** Past the capacity, so that a number may be written before its size is known. */
const MARGIN_BYTES = 8;
/** Up to here a loop beats the fixed cost of a native copy. */
const LONGEST_LOOP_COPY_BYTES = 256;
/** Of two UTF-16 code units in a word. */
const HIGH_BYTES = 0xff00ff00 | 0;
/** Up to this share of wide characters, a long string is smaller mixed, and as quick to read. */
const MOST_WIDE_SHARE_OF_MIXED = 1 / 4;
const LONGEST_DISTANCE = 255;

/**
 * A run of bytes that grows up to a limit. Room must be reserved before each append. A range of
 * UTF-16 is given by its offsets in bytes.
 */
export class ByteRun {
  slab = new Slab(FIRST_CAPACITY_BYTES + MARGIN_BYTES);
  bytes = this.slab.bytes as TextBuffer;
  fields = this.slab.fields;
  capacity = FIRST_CAPACITY_BYTES;
  length = 0;

  constructor(private readonly mostBytes: number) {}

  /** Makes room for `sizeBytes` more, which may replace the views. */
  reserve(sizeBytes: number): void {
    if (this.length + sizeBytes > this.capacity) this.grow(this.length + sizeBytes);
  }

  /** The source may be this run, if the range is past its end. */
  append(source: ByteRun, start: number, end: number): void {
    const { fields } = this;
    let to = this.length;
    this.length += end - start;
    if (end - start > LONGEST_LOOP_COPY_BYTES) {
      return this.bytes.set(new Uint8Array(source.fields.buffer, start, end - start), to);
    }
    const from = source.fields;
    let at = start;
    for (; at + 4 <= end; at += 4, to += 4) fields.setInt32(to, from.getInt32(at, true), true);
    for (; at < end; at++) fields.setInt8(to++, from.getInt8(at));
  }

  /** Makes room for a short string, and appends it as Latin-1 if it is. */
  tryAppendText(text: string): boolean {
    const { length } = text;
    this.reserve(length);
    const { bytes, length: to } = this;
    for (let at = 0; at < length; at++) {
      const unit = text.charCodeAt(at);
      if (unit > 255) return false;
      bytes[(to + at) | 0] = unit;
    }
    this.length = to + length;
    return true;
  }

  /** Makes room for a short string, and appends it as UTF-16. */
  appendWideText(text: string): void {
    const { length } = text;
    this.reserve(2 * length);
    const { fields, length: to } = this;
    for (let at = 0; at < length; at++) fields.setUint16(to + 2 * at, text.charCodeAt(at), true);
    this.length = to + 2 * length;
  }

  /** Appends a range of UTF-16 as Latin-1, if it is. */
  tryAppendLatin1(source: ByteRun, start: number, end: number): boolean {
    const { fields } = this;
    const units = source.fields;
    let to = this.length;
    let at = start;
    for (; at + 8 <= end; at += 8, to += 4) {
      const first = units.getInt32(at, true);
      const second = units.getInt32(at + 4, true);
      if ((first | second) & HIGH_BYTES) return false;
      fields.setInt32(to, lowBytes(first, second), true);
    }
    for (; at < end; at += 2) {
      const unit = units.getUint16(at, true);
      if (unit > 255) return false;
      fields.setUint8(to++, unit);
    }
    this.length = to;
    return true;
  }

  /** Appends the low bytes of a long range of UTF-16, if few of its characters are wide. */
  tryAppendLowBytes(source: ByteRun, start: number, end: number): boolean {
    const { fields } = this;
    const units = source.fields;
    const count = (end - start) >> 1;
    let wideLeft = Math.floor(count * MOST_WIDE_SHARE_OF_MIXED);
    for (let next = start; next < end; next += 8) {
      const at = Math.min(next, end - 8); // The last step may overlap the one before.
      const first = units.getInt32(at, true);
      const second = units.getInt32(at + 4, true);
      if ((first | second) & HIGH_BYTES) {
        wideLeft -= wideCount(first) + wideCount(second);
        if (wideLeft < 0) return false;
      }
      fields.setInt32(this.length + ((at - start) >> 1), lowBytes(first, second), true);
    }
    this.length += count;
    return true;
  }

  /** Appends the high bytes of UTF-16 that lies past the end, as a mixed string has them. */
  appendHighBytes(start: number, end: number): void {
    const { fields } = this;
    let to = this.length;
    for (let at = start, last = start; at < end; at += 2) {
      const limit = Math.min(last + 2 * LONGEST_DISTANCE, end - 2);
      for (; at + 8 <= limit; at += 8) {
        if ((fields.getInt32(at, true) | fields.getInt32(at + 4, true)) & HIGH_BYTES) break;
      }
      const highByte = fields.getUint8(at + 1);
      const distance = (at - last) >> 1;
      if (highByte === 0 && distance < LONGEST_DISTANCE) continue;
      fields.setUint16(to, (distance << 8) | highByte, true);
      to += 2;
      last = at;
    }
    fields.setUint16(to, 0);
    this.length = to + 2;
  }

  private grow(neededBytes: number): void {
    if (neededBytes > this.mostBytes) throw tooLarge('value');
    const old = this.bytes.subarray(0, this.length);
    this.capacity = Math.min(Math.max(neededBytes, 2 * this.capacity), this.mostBytes);
    this.slab = new Slab(this.capacity + MARGIN_BYTES);
    this.bytes = this.slab.bytes as TextBuffer;
    this.fields = this.slab.fields;
    this.bytes.set(old);
  }
}

/** Of the four code units in two words. */
function lowBytes(first: number, second: number): number {
  const low = first & ~HIGH_BYTES;
  const high = second & ~HIGH_BYTES;
  return ((low | (low >> 8)) & 0xffff) | ((high | (high >> 8)) << 16);
}

function wideCount(twoUnits: number): number {
  return (twoUnits & 0xff00 ? 1 : 0) + (twoUnits >>> 24 ? 1 : 0);
}
