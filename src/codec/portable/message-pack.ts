/**
 * Ordinary data is what msgpackr brings back unchanged: trees of plain objects, full arrays, valid
 * Dates, well-formed text, booleans, null, and numbers other than -0. msgpackr changes much else in
 * silence, so it is only ever given a checked copy. The copy also means that no getter runs inside
 * msgpackr, and that it meets no shape but those in the table: other objects reach it as Maps,
 * which it writes with their names and reads back as objects.
 *
 * Without shapes the bytes are standard MessagePack, with Dates as its timestamps.
 */
import { Packr, RESET_BUFFER_MODE, Unpackr } from 'msgpackr/pack';
import type { Packet } from '../../support/packet.js';
import { isBareDate, isDense, type Properties, prototypeOf, symbolProperty } from '../objects.js';
import { unreadable } from '../refusals.js';
import { isOrdinaryName, isOrdinaryText, MAX_SHAPES, type Shapes } from '../tape/shapes.js';

/** Anything deeper or larger is left to the exact format, which enforces the limits. */
const MAX_DEPTH = 64;
/** Roughly bytes. It also bounds msgpackr's buffer, which never shrinks. */
const MAX_SIZE = 2 ** 21;
const SIZE_PER_ITEM = 4;

const ODD = Symbol('not ordinary');

/** Packs and unpacks ordinary data, with or without shared shapes. */
export class MessagePack {
  private packr: Packr | undefined;
  private packrShapeCount = 0;
  private unpackr: Unpackr | undefined;

  constructor(private readonly shapes: Shapes | undefined) {}

  /** Bytes that are good until the next use of msgpackr, or undefined if `value` is not ordinary. */
  encode(value: object): Uint8Array | undefined {
    const copy = new Copier(this.shapes).copy(value, 0);
    if (copy === ODD) return undefined;
    const shapeCount = this.shapes?.known.length ?? 0;
    if (!this.packr || shapeCount !== this.packrShapeCount) {
      this.packr = new Packr(this.options());
      this.packrShapeCount = shapeCount;
    }
    return this.packr.pack(copy, RESET_BUFFER_MODE);
  }

  decode({ slab, start, length }: Packet): unknown {
    if (length === 0) throw unreadable('value'); // msgpackr takes an end of 0 for no end.
    this.unpackr ??= new Unpackr(this.options());
    try {
      return this.unpackr.unpack(slab.bytes, { start, end: start + length });
    } catch (cause) {
      throw this.shapes ? cause : unreadable('value', cause);
    }
  }

  private options(): ConstructorParameters<typeof Packr>[0] {
    const { shapes } = this;
    const common = { mapsAsObjects: true, useToJSON: false, copyBuffers: true };
    if (!shapes) return { ...common, useRecords: false, variableMapSize: true };
    return {
      ...common,
      useRecords: true,
      maxSharedStructures: MAX_SHAPES,
      getStructures() {
        shapes.catchUp();
        return shapes.known.map(({ names }) => [...names]);
      },
    };
  }
}

/** Copies one value, reading each property once. Gives `ODD` at the first thing not ordinary. */
class Copier {
  private readonly seen = new Set<object>();
  private size = 0;

  constructor(private readonly shapes: Shapes | undefined) {}

  copy(value: unknown, depth: number): unknown {
    if (typeof value === 'string') {
      return this.fits(value.length) && isOrdinaryText(value) ? value : ODD;
    }
    if (typeof value === 'number') return Object.is(value, -0) ? ODD : value;
    if (typeof value === 'boolean' || value === null) return value;
    if (typeof value !== 'object' || depth === MAX_DEPTH) return ODD;
    const { size } = this.seen;
    if (this.seen.add(value).size === size) return ODD;
    const prototype = prototypeOf(value);
    if (prototype === Object.prototype) return this.copyObject(value as Properties, depth + 1);
    if (prototype === Array.prototype && Array.isArray(value))
      return this.copyArray(value, depth + 1);
    if (!isBareDate(value) || Number.isNaN(value.getTime())) return ODD;
    return new Date(value);
  }

  private copyArray(array: unknown[], depth: number): unknown {
    const { length } = array;
    if (!this.fits(length * SIZE_PER_ITEM) || !isDense(array)) return ODD;
    const copy = new Array<unknown>(length);
    for (let i = 0; i < length; i++) if ((copy[i] = this.copy(array[i], depth)) === ODD) return ODD;
    return copy;
  }

  private copyObject(object: Properties, depth: number): unknown {
    if (symbolProperty(object)) return ODD;
    const copy = { ...object };
    const names = Object.keys(copy);
    const { shapes } = this;
    const hasShape = shapes && (shapes.find(names) ?? shapes.propose(names));
    if (!this.fits(names.length * SIZE_PER_ITEM)) return ODD;
    for (const name of names) {
      if (!hasShape && !(this.fits(name.length) && isOrdinaryName(name))) return ODD;
      const value = copy[name];
      const child = this.copy(value, depth);
      if (child === ODD) return ODD;
      if (typeof value === 'object') copy[name] = child;
    }
    return shapes && !hasShape ? new Map(Object.entries(copy)) : copy;
  }

  private fits(size: number): boolean {
    return (this.size += size) <= MAX_SIZE;
  }
}
