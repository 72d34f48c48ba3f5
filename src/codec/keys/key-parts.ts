/**
 * The parts of a structured key. Each is a type byte and then fields (see bytes.ts). Remote tiers
 * name their entries by these bytes, so the format must never change.
 *
 *   00 undefined, or a hole    06 string: text
 *   01 null                    07 bigint
 *   02 false                   08 Date: float
 *   03 true                    09 Uint8Array or Buffer: blob
 *   04 int32 (-0 is 0)         0a array: count, then each part
 *   05 float: other numbers    0b object: count, then text and part for each property,
 *                                 in order of their names' UTF-16 code units
 *   0c instance: the registered name as text, then the part that its encode returned
 */
import { types } from 'node:util';
import { MAX_ENTRY_BYTES, MAX_NESTING } from '../../support/limits.js';
import type { ByteReader, FieldWriter } from '../bytes.js';
import type { ClassRegistry } from '../classes.js';
import {
  builtInName,
  className,
  defineData,
  isDetached,
  isIndex,
  isObject,
  lookalikeName,
  padWithHoles,
  type Properties,
  prototypeOf,
  symbolProperty,
} from '../objects.js';
import {
  detached,
  ENCODED,
  encodedClassAdvice,
  invalid,
  type Step,
  tooDeep,
  tooLarge,
  unreadable,
} from '../refusals.js';
import { sparseIndices } from './sparse.js';

const UNDEFINED = 0;
const NULL = 1;
const FALSE = 2;
const TRUE = 3;
const INT32 = 4;
const FLOAT = 5;
const STRING = 6;
const BIGINT = 7;
const DATE = 8;
const BYTES = 9;
const ARRAY = 10;
const OBJECT = 11;
const INSTANCE = 12;

const MOST_NAMES_SORTED_BY_INSERTION = 8;
/** Ancestors past these are in a Set too, so that depth does not multiply the search for a cycle. */
const SEARCHED_ANCESTORS = 16;

// An object may occur many times in a key, so that a few arrays spell millions. In a long key, the
// writer notes where it wrote each part that is not tiny, and the reader what it read last.
const SHORTEST_KEY_WITH_NOTES_BYTES = 4096;
const SHORTEST_NOTED_PART_BYTES = 32;
const MOST_NOTED_PARTS = 2 ** 18;
const SHORTEST_KEY_WITH_SHARED_PARTS_BYTES = 2 ** 20;
const SHORTEST_SHARED_PART_BYTES = 256;
const MOST_RECENT_PARTS = 8;

/** A longer array is read with holes for its `undefined`s, or it might not fit in any heap. */
const LONGEST_FILLED_ARRAY = 2 ** 20;

const USE_DATA =
  'Use strings, numbers, bigints, booleans, Dates, Uint8Arrays, and arrays and plain objects of these';

/** Writes one key. */
export class KeyPartWriter {
  private readonly path: Step[] = [];
  private readonly ancestors: object[] = [];
  private deepAncestors: Set<object> | undefined;
  private notedParts: Map<object, { start: number; end: number; depth: number }> | undefined;

  constructor(
    private readonly bytes: FieldWriter,
    private readonly classes: ClassRegistry,
  ) {}

  write(part: unknown): void {
    const { bytes } = this;
    if (typeof part === 'string') {
      bytes.byte(STRING);
      bytes.text(part);
    } else if (typeof part === 'number') {
      const isInt32 = (part | 0) === part;
      bytes.byte(isInt32 ? INT32 : FLOAT);
      if (isInt32) bytes.int32(part | 0);
      else bytes.float(part);
    } else if (typeof part === 'bigint') {
      bytes.byte(BIGINT);
      bytes.bigint(part);
    } else if (typeof part === 'boolean') bytes.byte(part ? TRUE : FALSE);
    else if (part === undefined) bytes.byte(UNDEFINED);
    else if (part === null) bytes.byte(NULL);
    else if (typeof part === 'object') this.writeObject(part);
    else throw invalid('key', this.path, `is a ${typeof part}`, USE_DATA);
  }

  private writeObject(part: object): void {
    const { bytes } = this;
    const prototype = prototypeOf(part);
    const builtIn =
      builtInName(prototype) ??
      (this.classes.find(prototype)?.encoded ? null : lookalikeName(prototype));
    if (builtIn === 'Array' && Array.isArray(part)) this.writeArray(part);
    else if (builtIn === 'Object') this.writeProperties(part as Properties);
    else if (builtIn === 'Date' && types.isDate(part)) {
      bytes.byte(DATE);
      bytes.float(part.getTime());
    } else if ((builtIn === 'Uint8Array' || builtIn === 'Buffer') && types.isUint8Array(part)) {
      if (part.length === 0 && isDetached(part.buffer)) throw detached('key', this.path);
      bytes.byte(BYTES);
      bytes.blob(part);
    } else this.writeInstance(part, prototype);
  }

  private writeArray(array: unknown[]): void {
    const { length } = array;
    if (length > MAX_ENTRY_BYTES) throw tooLarge('key');
    const propertyCount = Object.values(array).length;
    this.bytes.byte(ARRAY);
    this.bytes.count(length);
    const indices = sparseIndices(array, propertyCount);
    let itemCount = 0;
    if (indices) this.writeSparseItems(array, length, indices);
    else {
      for (let i = 0; i < length; i++) {
        const item = array[i];
        if (item !== undefined || i in array) itemCount++;
        this.writeChild(array, i, item);
      }
    }
    if (itemCount === propertyCount) return;
    const named = Object.keys(array).find((name) => !isIndex(name));
    if (named === undefined) return;
    const problem = 'is a named property of an array';
    throw invalid('key', [...this.path, named], problem, 'Pass the items alone: [...array]');
  }

  private writeSparseItems(array: unknown[], length: number, indices: number[]): void {
    let next = 0;
    for (const index of indices) {
      this.bytes.zeros(index - next);
      this.writeChild(array, index, array[index]);
      next = index + 1;
    }
    this.bytes.zeros(length - next);
  }

  private writeProperties(object: Properties): void {
    const symbol = symbolProperty(object);
    if (symbol) {
      const problem = `has the property ${String(symbol)}, and symbols cannot be compared across threads`;
      throw invalid('key', this.path, problem, 'Name it with a string');
    }
    const names = sortNames(Object.keys(object));
    this.bytes.byte(OBJECT);
    this.bytes.count(names.length);
    for (const name of names) {
      this.bytes.text(name);
      this.writeChild(object, name, object[name]);
    }
  }

  private writeInstance(instance: object, prototype: object | null): void {
    const registration = this.classes.find(prototype);
    if (!registration?.encoded) {
      const name = className(instance);
      if (!name) throw invalid('key', this.path, 'is not a plain object', USE_DATA);
      const remedy = types.isPromise(instance)
        ? 'Await it first'
        : `${USE_DATA}, or register it: ${encodedClassAdvice(name)}`;
      throw invalid('key', this.path, `is an instance of ${name}`, remedy);
    }
    this.bytes.byte(INSTANCE);
    this.bytes.text(registration.name);
    this.writeChild(instance, ENCODED, registration.encoded.encode(instance));
  }

  private writeChild(parent: object, step: Step, child: unknown): void {
    const { path, ancestors } = this;
    path.push(step);
    if (isObject(child)) {
      const isDeep = ancestors.length >= SEARCHED_ANCESTORS;
      if (isDeep) (this.deepAncestors ??= new Set()).add(parent);
      else ancestors.push(parent);
      if (ancestors.includes(child) || this.deepAncestors?.has(child)) {
        throw invalid('key', path, 'refers back to an object that holds it', 'Remove the cycle');
      }
      if (path.length >= MAX_NESTING && !types.isDate(child) && !types.isUint8Array(child)) {
        throw tooDeep('key', path);
      }
      this.writeOrRepeat(child);
      if (isDeep) this.deepAncestors?.delete(parent);
      else ancestors.pop();
    } else this.write(child);
    path.pop();
  }

  private writeOrRepeat(part: object): void {
    const depth = this.path.length;
    const earlier = this.notedParts?.get(part);
    if (earlier && earlier.depth >= depth) return this.bytes.repeat(earlier.start, earlier.end);
    const start = this.bytes.length;
    this.writeObject(part);
    const end = this.bytes.length;
    if (end < SHORTEST_KEY_WITH_NOTES_BYTES || end - start < SHORTEST_NOTED_PART_BYTES) return;
    if (this.notedParts?.size === MOST_NOTED_PARTS) this.notedParts.clear();
    (this.notedParts ??= new Map()).set(part, { start, end, depth });
  }
}

/** `sort` has a fixed cost of over 100 ns, so the usual handful of names is sorted by insertion. */
function sortNames(names: string[]): string[] {
  if (names.length > MOST_NAMES_SORTED_BY_INSERTION) return names.sort();
  for (let i = 1; i < names.length; i++) {
    const name = names[i];
    let at = i;
    for (; at > 0 && names[at - 1] > name; at--) names[at] = names[at - 1];
    names[at] = name;
  }
  return names;
}

/** Reads what a `KeyPartWriter` wrote. */
export class KeyPartReader {
  /** In a very long key, the latest long parts. One that comes again is the same object again. */
  private readonly recentParts: { start: number; end: number; part: unknown }[] | undefined;

  constructor(
    private readonly bytes: ByteReader,
    private readonly classes: ClassRegistry,
  ) {
    if (bytes.leftBytes() >= SHORTEST_KEY_WITH_SHARED_PARTS_BYTES) this.recentParts = [];
  }

  read(): unknown {
    const { bytes, recentParts } = this;
    if (!recentParts) return this.readPart();
    for (const { start, end, part } of recentParts) if (bytes.skipRepeat(start, end)) return part;
    const start = bytes.position();
    const part = this.readPart();
    const end = bytes.position();
    if (end - start >= SHORTEST_SHARED_PART_BYTES && isObject(part)) {
      if (recentParts.unshift({ start, end, part }) > MOST_RECENT_PARTS) recentParts.pop();
    }
    return part;
  }

  private readPart(): unknown {
    const { bytes } = this;
    switch (bytes.byte()) {
      case UNDEFINED:
        return undefined;
      case NULL:
        return null;
      case FALSE:
        return false;
      case TRUE:
        return true;
      case INT32:
        return bytes.int32();
      case FLOAT:
        return bytes.float();
      case STRING:
        return bytes.text();
      case BIGINT:
        return bytes.bigint();
      case DATE:
        return new Date(bytes.float());
      case BYTES:
        // A Buffer is a Uint8Array too, so it suits a loader that expects either.
        return Buffer.from(bytes.blob().buffer);
      case ARRAY:
        return this.readArray(bytes.count());
      case OBJECT: {
        const object = {};
        for (let left = bytes.count(); left > 0; left--)
          defineData(object, bytes.text(), this.read());
        return object;
      }
      case INSTANCE:
        return this.classes.decoderNamed(bytes.text()).decode(this.read());
      default:
        throw unreadable('key');
    }
  }

  private readArray(length: number): unknown[] {
    if (length > this.bytes.leftBytes()) throw unreadable('key');
    const hasHoles = length > LONGEST_FILLED_ARRAY;
    const array = hasHoles ? [] : new Array<unknown>(length);
    for (let i = 0; i < length; i++) {
      if (hasHoles) i += this.bytes.skipZeros(length - i);
      if (i < length) array[i] = this.read();
    }
    return hasHoles ? padWithHoles(array, length) : array;
  }
}
