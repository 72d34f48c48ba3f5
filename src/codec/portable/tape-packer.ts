/**
 * Turns a tape of ordinary data (see message-pack.ts) straight into MessagePack. To build the value
 * and give that to msgpackr takes several times as long, which a snapshot of a large cache would feel.
 */
import { Packet, Slab } from '../../support/packet.js';
import type { Shape } from '../tape/shape.js';
import { Shapes } from '../tape/shapes.js';
import * as Tape from '../tape/tape-format.js';
import { TapeInput } from '../tape/tape-input.js';
import { ARRAY, DATE, PLAIN_OBJECT, readShape } from '../tape/tape-reader.js';
import type { TextBuffer } from '../text.js';
import type { ShapeTable } from '../types.js';
import { ValueTag } from '../values/scalars.js';
import {
  isOrdinaryName,
  isOrdinaryText,
  MAX_DEPTH,
  MAX_SIZE,
  packChecked,
} from './message-pack.js';

/** The first bytes of MessagePack's formats. Each 16-bit form is followed by the 32-bit one. */
const FIXED_MAP = 0x80;
const FIXED_ARRAY = 0x90;
const FIXED_TEXT = 0xa0;
const NULL = 0xc0;
const FALSE = 0xc2;
const TRUE = 0xc3;
const FLOAT_64 = 0xcb;
const INT_32 = 0xd2;
const TEXT_8 = 0xd9;
const TEXT_16 = 0xda;
const ARRAY_16 = 0xdc;
const MAP_16 = 0xde;

const FIXED_COUNT_LIMIT = 16;
const FIXED_TEXT_LIMIT = 32;
/** Room for any header, number or Date. */
const ITEM_BYTES = 16;

/** Its methods give false at the first thing that is not ordinary, or does not fit. */
export class TapePacker {
  private readonly shapes: Shapes;
  private readonly slab = new Slab(MAX_SIZE);
  private readonly out = this.slab.bytes as TextBuffer;
  private length = 0;
  /** A shape's names, packed one after another, or null if one is not ordinary. */
  private readonly packedNames = new WeakMap<Shape, Buffer | null>();

  constructor(table: ShapeTable) {
    this.shapes = Shapes.of(table);
  }

  /** A packet that is good until the next call, or nothing. */
  pack(tape: Packet): Packet | undefined {
    this.length = 0;
    if (!this.value(new TapeInput(tape), 0)) return undefined;
    return new Packet(this.slab, 0, this.length, ValueTag.MESSAGE_PACK);
  }

  private value(input: TapeInput, depth: number): boolean {
    const tag = input.bytes[input.at++];
    if (!this.fits(0) || depth > MAX_DEPTH) return false;
    if (tag < Tape.SHORT_WIDE) return this.narrow(input, tag - Tape.SHORT_NARROW);
    if (tag < Tape.SMALL_INTEGER) return this.text(input.string(tag));
    if (tag <= Tape.FLOAT) return this.number(input.number(tag));
    if (tag === PLAIN_OBJECT) return this.object(input, depth + 1);
    if (tag === ARRAY) return this.array(input, depth + 1);
    if (tag === Tape.LONG_NARROW) return this.narrow(input, input.count());
    if (tag === Tape.LONG_WIDE || tag === Tape.LONG_MIXED) return this.text(input.string(tag));
    if (tag === DATE) return this.date(input);
    if (tag !== Tape.NULL && tag !== Tape.FALSE && tag !== Tape.TRUE) return false;
    this.out[this.length++] = tag === Tape.NULL ? NULL : tag === Tape.TRUE ? TRUE : FALSE;
    return true;
  }

  private object(input: TapeInput, depth: number): boolean {
    const code = input.count();
    if (code === Tape.AS_JSON) return false;
    const shape = readShape(code, input, this.shapes);
    const names = this.namesOf(shape);
    if (!names) return false;
    const { out } = this;
    this.header(shape.names.length, FIXED_MAP, FIXED_COUNT_LIMIT, MAP_16);
    for (let at = 0; at < names.length;) {
      const end = at + packedTextBytes(names, at);
      if (!this.fits(end - at)) return false;
      let { length } = this;
      while (at < end) out[length++] = names[at++];
      this.length = length;
      if (!this.value(input, depth)) return false;
    }
    return true;
  }

  private namesOf(shape: Shape): Buffer | null {
    let packed = this.packedNames.get(shape);
    if (packed !== undefined) return packed;
    const { names } = shape;
    const headerBytes = names.length < FIXED_COUNT_LIMIT ? 1 : names.length <= 0xffff ? 3 : 5;
    const isOrdinary = names.every(isOrdinaryName) && names.join('').length < MAX_SIZE;
    packed = isOrdinary ? Buffer.from(packChecked(names).subarray(headerBytes)) : null;
    this.packedNames.set(shape, packed);
    return packed;
  }

  private array(input: TapeInput, depth: number): boolean {
    const count = input.count();
    this.header(count, FIXED_ARRAY, FIXED_COUNT_LIMIT, ARRAY_16);
    for (let i = 0; i < count; i++) if (!this.value(input, depth)) return false;
    return true;
  }

  /** ASCII is copied as it is, with no string made. */
  private narrow(input: TapeInput, count: number): boolean {
    if (!this.fits(count)) return false;
    const { out, length: start } = this;
    const { bytes } = input;
    this.header(count, FIXED_TEXT, FIXED_TEXT_LIMIT, TEXT_16);
    const { length: to } = this;
    const from = input.nextNarrow();
    let allBits = 0;
    for (let i = 0; i < count; i++) allBits |= out[to + i] = bytes[from + i];
    const isAscii = allBits < 0x80;
    this.length = isAscii ? to + count : start;
    if (isAscii) input.skipNarrow(count);
    return isAscii || this.text(input.narrow(count));
  }

  private text(text: string): boolean {
    const byteCount = Buffer.byteLength(text);
    if (!this.fits(byteCount) || !isOrdinaryText(text)) return false;
    this.header(byteCount, FIXED_TEXT, FIXED_TEXT_LIMIT, TEXT_16);
    this.length += this.out.utf8Write(text, this.length, byteCount);
    return true;
  }

  private number(value: number): boolean {
    const { out, length } = this;
    const isInteger = (value | 0) === value;
    if (isInteger && value >= 0 && value < 0x80) {
      out[this.length++] = value;
      return !Object.is(value, -0);
    }
    out[length] = isInteger ? INT_32 : FLOAT_64;
    this.length = isInteger
      ? out.writeInt32BE(value, length + 1)
      : out.writeDoubleBE(value, length + 1);
    return true;
  }

  private date(input: TapeInput): boolean {
    const timeMs = input.float();
    if (Number.isNaN(timeMs) || input.count() !== Tape.NO_NAMES) return false;
    this.length += packChecked(new Date(timeMs)).copy(this.out, this.length);
    return true;
  }

  private header(count: number, fixed: number, fixedLimit: number, format16: number): void {
    const { out } = this;
    const isShort = count <= 0xffff;
    out[this.length++] = count < fixedLimit ? fixed + count : format16 + (isShort ? 0 : 1);
    if (count >= fixedLimit) this.length = out.writeUIntBE(count, this.length, isShort ? 2 : 4);
  }

  private fits(contentBytes: number): boolean {
    return this.length + ITEM_BYTES + contentBytes <= MAX_SIZE;
  }
}

/** The size of the packed string at `at`, with its header. */
function packedTextBytes(bytes: Buffer, at: number): number {
  const format = bytes[at];
  if (format < TEXT_8) return 1 + format - FIXED_TEXT;
  const fieldBytes = 1 << (format - TEXT_8);
  return 1 + fieldBytes + bytes.readUIntBE(at + 1, fieldBytes);
}
