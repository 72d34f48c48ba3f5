/**
 * The kinds of object that can be stored, and the fields of each in order. The tape and the exact
 * format share them, and differ in how they write a field, a primitive and a reference. Remote
 * tiers keep these numbers and names, so the tables may grow, but never change.
 */
import { CacheError } from '../../support/errors.js';

export const Kind = {
  /** properties */
  Object: 9,
  /** properties */
  NullPrototype: 10,
  /** count, the items */
  Array: 11,
  /** count: the length; properties, items among them */
  SparseArray: 12,
  /** count, (key, value) for each, properties */
  Map: 13,
  /** count, the items, properties */
  Set: 14,
  /** float, properties */
  Date: 15,
  /** text: the source; text: the flags; properties */
  RegExp: 16,
  /** the primitive, properties */
  Boxed: 17,
  /** blob */
  ArrayBuffer: 18,
  /** float: the greatest length; blob */
  ResizableArrayBuffer: 19,
  /** name: one of `VIEWS`; an ArrayBuffer that the view fills */
  View: 20,
  /** name: one of `ERRORS`; properties that are not enumerable; those that are */
  Error: 21,
  /** text: the message; text: the name; properties as for `Error` */
  DOMException: 22,
  /** name: a registered class; the object, which takes that class's prototype */
  Instance: 23,
  /** name: a registered class; the value that its encode returned */
  Encoded: 24,
} as const;

export const VIEWS: ReadonlySet<string> = new Set([
  'Buffer',
  'DataView',
  'Int8Array',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float16Array',
  'Float32Array',
  'Float64Array',
  'BigInt64Array',
  'BigUint64Array',
]);

/** The prototypes of the error classes that need no registration. */
export const ERRORS: ReadonlyMap<string, object> = new Map(
  Object.entries({
    Error,
    AggregateError,
    EvalError,
    RangeError,
    ReferenceError,
    SyntaxError,
    TypeError,
    URIError,
    CacheError,
  }).map(([name, { prototype }]) => [name, prototype]),
);
