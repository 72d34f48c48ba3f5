/**
 * Ordinary data is what msgpackr brings back unchanged: trees of plain objects, full arrays, valid
 * Dates, well-formed text, booleans, null, and numbers other than -0. msgpackr changes much else in
 * silence, so it is only ever given a checked copy, in which no getter runs. The bytes are standard
 * MessagePack, with Dates as its timestamps.
 */
// msgpackr's extensions are global to its module. This build is a module apart from the ones that
// an application's `addExtension` reaches, and it never loads msgpackr's native add-on.
import { Packr, RESET_BUFFER_MODE, Unpackr } from 'msgpackr/index-no-eval';
import type { Packet } from '../../support/packet.js';
import { isBareDate, isDense, type Properties, prototypeOf, symbolProperty } from '../objects.js';
import { unreadable } from '../refusals.js';

/** Anything deeper or larger is left to the exact format, which enforces the limits. */
export const MAX_DEPTH = 64;
/** Roughly bytes. It also bounds msgpackr's buffer, which never shrinks. */
export const MAX_SIZE = 2 ** 21;
const SIZE_PER_ITEM = 4;

const ODD = Symbol('not ordinary');

const OPTIONS = {
  mapsAsObjects: true,
  useToJSON: false,
  copyBuffers: true,
  useRecords: false,
  variableMapSize: true,
};
const packr = new Packr(OPTIONS);
const unpackr = new Unpackr(OPTIONS);

/** Bytes that are good until the next call, or undefined if `value` is not ordinary. */
export function packOrdinary(value: object): Uint8Array | undefined {
  const copy = new Copier().copy(value, 0);
  return copy === ODD ? undefined : packChecked(copy);
}

/** The same, for what is known to be ordinary. */
export function packChecked(value: unknown): Buffer {
  return packr.pack(value, RESET_BUFFER_MODE);
}

export function unpackOrdinary({ slab, start, length }: Packet): unknown {
  if (length === 0) throw unreadable('value'); // msgpackr takes an end of 0 for no end.
  try {
    return unpackr.unpack(slab.bytes, { start, end: start + length });
  } catch (cause) {
    throw unreadable('value', cause);
  }
}

/** Copies one value, reading each property once. Gives `ODD` at the first thing not ordinary. */
class Copier {
  private readonly seen = new Set<object>();
  private size = 0;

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
    if (!this.fits(names.length * SIZE_PER_ITEM)) return ODD;
    for (const name of names) {
      if (!(this.fits(name.length) && isOrdinaryName(name))) return ODD;
      const value = copy[name];
      const child = this.copy(value, depth);
      if (child === ODD) return ODD;
      if (typeof value === 'object') copy[name] = child;
    }
    return copy;
  }

  private fits(size: number): boolean {
    return (this.size += size) <= MAX_SIZE;
  }
}

/** Whether msgpackr keeps this text: it replaces lone surrogates and drops a byte-order mark. */
export function isOrdinaryText(text: string): boolean {
  return text.charCodeAt(0) !== 0xfeff && text.isWellFormed();
}

/** Whether this name means nothing special to an assignment or msgpackr. */
export function isOrdinaryName(name: string): boolean {
  return !(name in Object.prototype) && name !== '__keys__' && isOrdinaryText(name);
}
