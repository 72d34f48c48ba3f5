import type { Packet } from '../../support/packet.js';
import { parseBigInt } from '../text.js';
import type { ClassRegistry } from '../classes.js';
import { Kind } from '../kinds/kinds.js';
import { damaged, ObjectReader } from '../kinds/object-reader.js';
import { defineData, hashIndexes, isObject } from '../objects.js';
import { HeapBytes } from '../values/freeze.js';
import { inlineShape } from './inline-shapes.js';
import { Shape } from './shape.js';
import type { Shapes } from './shapes.js';
import * as Tape from './tape-format.js';
import { TapeInput } from './tape-input.js';

export const PLAIN_OBJECT = Tape.OBJECT + Kind.Object;
export const ARRAY = Tape.OBJECT + Kind.Array;
export const DATE = Tape.OBJECT + Kind.Date;
/** V8 makes a longer `new Array(length)` a hash table. */
const LONGEST_PRESIZED_ARRAY = 2 ** 25;
const NAMED_PROPERTY_BYTES = HeapBytes.NAMED_SLOT + HeapBytes.STRING;

const OMITTED = Symbol('omitted');
const NO_PROPERTIES = new Shape([], false);

/** Reads one tape (see tape-format.ts). The packet must not change meanwhile. */
export class TapeReader extends ObjectReader<TapeInput> {
  private referenced: Map<number, unknown> | undefined;
  /** What the objects that were frozen take, without the characters of their strings. */
  private frozenBytes = 0;

  /** With `freezes`, each object is frozen as soon as it is full. */
  constructor(
    packet: Packet,
    classes: ClassRegistry,
    private readonly shapes: Shapes | undefined,
    private readonly freezes: boolean,
  ) {
    super(new TapeInput(packet), classes);
  }

  read(): unknown {
    const { fields } = this;
    const tag = fields.bytes[fields.at++];
    if (tag < Tape.SHORT_WIDE) return fields.narrow(tag - Tape.SHORT_NARROW);
    if (tag < Tape.SMALL_INTEGER) return fields.wide(tag - Tape.SHORT_WIDE);
    if (tag <= Tape.FLOAT) return fields.number(tag);
    if (tag === PLAIN_OBJECT) return this.readPlainObject();
    if (tag === ARRAY) return this.readArray();
    if (tag === Tape.LONG_NARROW) return fields.narrow(fields.count());
    if (tag === Tape.NULL) return null;
    if (tag === Tape.FALSE) return false;
    if (tag === Tape.TRUE) return true;
    if (tag < Tape.OBJECT) return this.readRarePrimitive(tag);
    if (tag === DATE && fields.bytes[fields.at + 8] === Tape.NO_NAMES) return this.readBareDate();
    const tagOffset = fields.at - 1;
    const object = this.readObject((tag & ~Tape.IS_REFERENCED) - Tape.OBJECT, tagOffset);
    return this.freezes ? this.freezeOtherObject(object, tagOffset) : object;
  }

  readLikelyString(): unknown {
    const { fields } = this;
    const tag = fields.bytes[fields.at];
    if (tag >= Tape.SHORT_WIDE) return this.read();
    fields.at++;
    return fields.narrow(tag - Tape.SHORT_NARROW);
  }

  readLikelyNumber(): unknown {
    const { fields } = this;
    const tag = fields.bytes[fields.at];
    if (!isNumberTag(tag)) return this.read();
    fields.at++;
    return fields.number(tag);
  }

  /** Roughly the heap that a frozen value takes, once it is read from a packet of this length. */
  heapBytes(packetBytes: number): number {
    return this.frozenBytes + packetBytes + this.fields.widenedBytes;
  }

  protected readKind(): number {
    return this.fields.bytes[this.fields.at++] - Tape.OBJECT;
  }

  protected readName(): string {
    return this.fields.text();
  }

  protected readProperties(object: object, enumerable: boolean): void {
    const code = this.fields.count();
    if (code === Tape.AS_JSON) return void Object.assign(object, this.readJson());
    const { names, isScattered } = readShape(code, this.fields, this.shapes);
    if (isScattered) hashIndexes(object);
    for (let i = 0; i < names.length; i++) {
      const value = this.read();
      if (value !== OMITTED) defineData(object, names[i], value, enumerable);
    }
    this.frozenBytes += names.length * NAMED_PROPERTY_BYTES;
  }

  protected remember(offset: number, object: unknown): void {
    if (this.fields.bytes[offset] & Tape.IS_REFERENCED) {
      (this.referenced ??= new Map()).set(offset, object);
    }
  }

  private readPlainObject(): object {
    const code = this.fields.count();
    if (code === Tape.AS_JSON)
      return this.freezes ? Object.freeze(this.readJson()) : this.readJson();
    const shape = readShape(code, this.fields, this.shapes);
    const object = shape.build(this);
    if (!this.freezes) return object;
    this.frozenBytes += shape.objectBytes;
    return Object.freeze(object);
  }

  private readJson(): object {
    const object = JSON.parse(this.fields.text()) as object;
    if (this.freezes)
      this.frozenBytes += HeapBytes.OBJECT + Object.keys(object).length * NAMED_PROPERTY_BYTES;
    return object;
  }

  private readArray(): readonly unknown[] {
    const { fields } = this;
    const length = fields.count();
    const tag = fields.bytes[fields.at];
    let array: unknown[];
    if (length === 0) array = [];
    else if (!isNumberTag(tag)) {
      array = this.readItems(length > LONGEST_PRESIZED_ARRAY ? [] : new Array(length), 0, length);
    } else array = tag <= Tape.INT32 ? this.readIntegers(length) : this.readFloats(length);
    if (!this.freezes) return array;
    this.frozenBytes += HeapBytes.OBJECT + itemBytes(array);
    return Object.freeze(array);
  }

  private readItems(array: unknown[], start: number, length: number): unknown[] {
    for (let i = start; i < length; i++) array[i] = this.read();
    return array;
  }

  private readIntegers(length: number): unknown[] {
    const { fields } = this;
    const integers = length > LONGEST_PRESIZED_ARRAY ? [] : new Array<number>(length);
    return fields.tryIntegers(integers, length) ? integers : this.readFloats(length);
  }

  /** A store that has only ever seen numbers lets V8 keep them unboxed, as `JSON.parse` does. */
  private readFloats(length: number): unknown[] {
    const { fields } = this;
    const floats = length > LONGEST_PRESIZED_ARRAY ? [] : new Array<number>(length);
    for (let i = 0; i < length; i++) {
      const tag = fields.bytes[fields.at];
      if (!isNumberTag(tag)) return this.readItems(floats.slice(), i, length);
      fields.at++;
      floats[i] = fields.number(tag);
    }
    return floats;
  }

  private readRarePrimitive(tag: number): unknown {
    const { fields } = this;
    switch (tag) {
      case Tape.UNDEFINED:
        return undefined;
      case Tape.LONG_WIDE:
      case Tape.LONG_MIXED:
        return fields.string(tag);
      case Tape.BIGINT:
        return parseBigInt(fields.text());
      case Tape.REFERENCE:
        return this.referenced?.get(fields.start + fields.count());
      default:
        return OMITTED;
    }
  }

  private readBareDate(): Date {
    const date = new Date(this.fields.float());
    this.fields.at++;
    return date;
  }

  private freezeOtherObject(object: unknown, tagOffset: number): unknown {
    // Each item takes a byte at least, so a longer array is mostly holes.
    const isDense = Array.isArray(object) && object.length <= this.fields.at - tagOffset;
    this.frozenBytes += HeapBytes.OBJECT + (isDense ? itemBytes(object) : HeapBytes.TABLE);
    return Object.freeze(object);
  }
}

/** The shape that `code` begins, unless that is `AS_JSON`. */
export function readShape(code: number, input: TapeInput, shapes: Shapes | undefined): Shape {
  if (code >= Tape.FIRST_SHAPE) return shapes?.get(code - Tape.FIRST_SHAPE) ?? damaged();
  return code === Tape.NO_NAMES ? NO_PROPERTIES : inlineShape(input);
}

function isNumberTag(tag: number): boolean {
  return tag >= Tape.SMALL_INTEGER && tag <= Tape.FLOAT;
}

function itemBytes(items: readonly unknown[]): number {
  let sizeBytes = items.length * HeapBytes.SLOT;
  for (let i = 0; i < items.length; i++) {
    const item = items[i];
    if (typeof item === 'number') sizeBytes += (item | 0) === item ? 0 : HeapBytes.FLOAT;
    else if (!isObject(item)) sizeBytes += HeapBytes.STRING;
  }
  return sizeBytes;
}
