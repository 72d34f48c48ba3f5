/** Reads the fields and the texts of a tape (see tape-format.ts). */
import type { Packet } from '../../support/packet.js';
import type { FieldReader } from '../kinds/object-reader.js';
import type { TextBuffer } from '../text.js';
import * as Tape from './tape-format.js';

/**
 * A text is made a piece at a time, and strings are cut from the piece. A substring keeps its whole
 * piece alive, so this is the most that a kept string pins. A longer string is a piece of its own.
 */
const PIECE_BYTES = 1024;

/** Where a mixed string is put together, unless it is longer. */
const mixedUnits = new Uint16Array(4096);
const mixedBytes = Buffer.from(mixedUnits.buffer) as TextBuffer;

/** Offsets are in the packet's slab. */
export class TapeInput implements FieldReader {
  readonly bytes: TextBuffer;
  readonly start: number;
  /** The next byte of the tape. */
  at: number;
  /** How much larger than their bytes the mixed strings came out. */
  widenedBytes = 0;
  private readonly fields: DataView;
  private readonly end: number;
  private readonly narrowEnd: number;
  private narrowAt: number;
  private narrowPiece = '';
  private narrowPieceStart: number;
  private narrowPieceEnd: number;
  private wideAt: number;
  private widePiece = '';
  private widePieceStart = 0;
  private widePieceEnd = 0;

  constructor(packet: Packet) {
    const { slab, start } = packet;
    this.bytes = slab.bytes as TextBuffer;
    this.fields = slab.fields;
    this.start = start;
    this.at = start + Tape.HEADER_BYTES;
    this.end = start + packet.length;
    this.narrowAt = this.narrowPieceStart = this.narrowPieceEnd = start + tapeBytes(packet);
    this.wideAt = this.narrowEnd = start + slab.words[(start >> 2) + 1];
  }

  count(): number {
    const first = this.bytes[this.at++];
    return first < 128 ? first : this.restOfCount(first & 127);
  }

  int32(): number {
    return this.fields.getInt32((this.at += 4) - 4, true);
  }

  float(): number {
    return this.fields.getFloat64((this.at += 8) - 8, true);
  }

  blob(): Uint8Array<ArrayBuffer> {
    const length = this.count();
    return new Uint8Array(this.bytes.subarray(this.at, (this.at += length)));
  }

  text(): string {
    return this.string(this.bytes[this.at++]);
  }

  /** The number whose tag was just read. */
  number(tag: number): number {
    if (tag < Tape.INT16) return tag - Tape.SMALL_INTEGER;
    if (tag === Tape.INT16) return this.fields.getInt16((this.at += 2) - 2, true);
    if (tag === Tape.INT32) return this.int32();
    return tag === Tape.FLOAT ? this.float() : this.int32() / Tape.DECIMAL_PARTS;
  }

  /** Reads the next `count` values into `integers`, or stays where it is if any is no integer. */
  tryIntegers(integers: number[], count: number): boolean {
    const { bytes, fields } = this;
    let { at } = this;
    for (let i = 0; i < count; i++) {
      const tag = bytes[at++];
      if (tag === Tape.INT16) integers[i] = fields.getInt16((at += 2) - 2, true);
      else if (tag === Tape.INT32) integers[i] = fields.getInt32((at += 4) - 4, true);
      else if (tag < Tape.SMALL_INTEGER || tag > Tape.INT32) return false;
      else integers[i] = tag - Tape.SMALL_INTEGER;
    }
    this.at = at;
    return true;
  }

  /** The string whose tag was just read. */
  string(tag: number): string {
    if (tag < Tape.SHORT_WIDE) return this.narrow(tag - Tape.SHORT_NARROW);
    if (tag < Tape.SMALL_INTEGER) return this.wide(tag - Tape.SHORT_WIDE);
    const length = this.count();
    if (tag === Tape.LONG_NARROW) return this.narrow(length);
    return tag === Tape.LONG_WIDE ? this.wide(length) : this.mixed(length);
  }

  narrow(length: number): string {
    const start = this.narrowAt;
    const end = (this.narrowAt = start + length);
    if (end > this.narrowPieceEnd) this.cutNarrowPiece(start, end);
    return this.narrowPiece.substring(start - this.narrowPieceStart, end - this.narrowPieceStart);
  }

  /** Where in `bytes` the next narrow string starts. */
  nextNarrow(): number {
    return this.narrowAt;
  }

  skipNarrow(length: number): void {
    this.narrowAt += length;
  }

  wide(length: number): string {
    const start = this.wideAt;
    const end = (this.wideAt = start + 2 * length);
    if (end > this.widePieceEnd) this.cutWidePiece(start, end);
    const first = (start - this.widePieceStart) >> 1;
    return this.widePiece.substring(first, first + length);
  }

  private mixed(length: number): string {
    const units = length <= mixedUnits.length ? mixedUnits : new Uint16Array(length);
    units.set(new Uint8Array(this.fields.buffer, this.narrowAt, length));
    this.narrowAt += length;
    this.widenedBytes += length;
    for (let at = 0, unit; (unit = this.fields.getUint16((this.wideAt += 2) - 2, true)) !== 0;) {
      at += unit >> 8;
      units[at] |= unit << 8;
    }
    const bytes = units === mixedUnits ? mixedBytes : (Buffer.from(units.buffer) as TextBuffer);
    return bytes.ucs2Slice(0, 2 * length);
  }

  private cutNarrowPiece(start: number, leastEnd: number): void {
    this.narrowPieceStart = start;
    this.narrowPieceEnd = Math.max(leastEnd, Math.min(start + PIECE_BYTES, this.narrowEnd));
    this.narrowPiece = this.bytes.latin1Slice(start, this.narrowPieceEnd);
  }

  private cutWidePiece(start: number, leastEnd: number): void {
    this.widePieceStart = start;
    this.widePieceEnd = Math.max(leastEnd, Math.min(start + PIECE_BYTES, this.end));
    this.widePiece = this.bytes.ucs2Slice(start, this.widePieceEnd);
  }

  /** The longest count is that of a sparse array, which takes all 32 bits. */
  private restOfCount(value: number): number {
    for (let shift = 7, byte = 128; byte > 127; shift += 7) {
      byte = this.bytes[this.at++];
      value |= (byte & 127) << shift;
    }
    return value >>> 0;
  }
}

/** The size of a packet without its texts. */
export function tapeBytes({ slab, start }: Packet): number {
  return slab.words[start >> 2] & ~Tape.IS_FREEZABLE;
}

export function isFreezable({ slab, start }: Packet): boolean {
  return (slab.words[start >> 2] & Tape.IS_FREEZABLE) !== 0;
}
