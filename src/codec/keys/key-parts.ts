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
import type { ByteReader, ByteWriter } from '../bytes.js';
import type { ClassRegistry } from '../classes.js';
import {
  builtInName,
  className,
  defineData,
  isDense,
  isDetached,
  isIndex,
  isObject,
  type Properties,
  prototypeOf,
  symbolProperty,
} from '../objects.js';
import {
  detached,
  ENCODED,
  invalid,
  type Step,
  tooDeep,
  tooLarge,
  unreadable,
} from '../refusals.js';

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
const LONG_PART_BYTES = 256;
const USE_DATA =
  'Use strings, numbers, bigints, booleans, Dates, Uint8Arrays, and arrays and plain objects of these';

/** Writes one key. */
export class KeyPartWriter {
  private readonly path: Step[] = [];
  private readonly ancestors: object[] = [];
  private longParts: Map<object, { start: number; end: number; depth: number }> | undefined;

  constructor(
    private readonly bytes: ByteWriter,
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
    const builtIn = builtInName(prototype);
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
    const named = isDense(array) ? undefined : Object.keys(array).find((name) => !isIndex(name));
    if (named !== undefined) {
      const problem = 'is a named property of an array';
      throw invalid('key', [...this.path, named], problem, 'Pass the items alone: [...array]');
    }
    this.bytes.byte(ARRAY);
    this.bytes.count(length);
    for (let i = 0; i < length; i++) this.writeChild(array, i, array[i]);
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
        : `${USE_DATA}, or register it: classes({ ${name}: { class: ${name}, encode, decode } })`;
      throw invalid('key', this.path, `is an instance of ${name}`, remedy);
    }
    this.bytes.byte(INSTANCE);
    this.bytes.text(registration.name);
    this.writeChild(instance, ENCODED, registration.encoded.encode(instance));
  }

  private writeChild(parent: object, step: Step, child: unknown): void {
    const { path, ancestors } = this;
    path.push(step);
    ancestors.push(parent);
    if (isObject(child)) {
      if (ancestors.includes(child)) {
        throw invalid('key', path, 'refers back to an object that holds it', 'Remove the cycle');
      }
      if (path.length >= MAX_NESTING && !types.isDate(child) && !types.isUint8Array(child)) {
        throw tooDeep('key', path);
      }
    }
    if (isObject(child)) this.writeOrRepeat(child);
    else this.write(child);
    ancestors.pop();
    path.pop();
  }

  /** A few arrays that each hold the next one twice spell a huge key. This finds that out quickly. */
  private writeOrRepeat(part: object): void {
    const depth = this.path.length;
    const earlier = this.longParts?.get(part);
    if (earlier && earlier.depth >= depth) return this.bytes.repeat(earlier.start, earlier.end);
    const start = this.bytes.length;
    this.writeObject(part);
    const end = this.bytes.length;
    if (end - start >= LONG_PART_BYTES)
      (this.longParts ??= new Map()).set(part, { start, end, depth });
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
export function readKeyPart(bytes: ByteReader, classes: ClassRegistry): unknown {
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
    case ARRAY: {
      const array: unknown[] = [];
      for (let left = bytes.count(); left > 0; left--) array.push(readKeyPart(bytes, classes));
      return array;
    }
    case OBJECT: {
      const object = {};
      for (let left = bytes.count(); left > 0; left--) {
        defineData(object, bytes.text(), readKeyPart(bytes, classes));
      }
      return object;
    }
    case INSTANCE:
      return classes.decoderNamed(bytes.text()).decode(readKeyPart(bytes, classes));
    default:
      throw unreadable('key');
  }
}
