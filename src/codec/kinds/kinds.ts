/**
 * The exact format carries any value that can come back whole. Remote tiers keep these bytes, so
 * types and classes may be added to the tables below, but never changed.
 *
 * A value is a type byte and then fields (see bytes.ts). Objects are numbered from 0 in the order
 * they start, and `Reference` names an earlier one: that is how cycles and sharing survive.
 *
 *   properties   (name, value) for each, and then a count of 0
 *   name         a count: 1 if text follows, which numbers it from 0; else 2 + an earlier number
 */
import { CacheError } from '../../support/errors.js';

export const Type = {
  Undefined: 0,
  Null: 1,
  False: 2,
  True: 3,
  /** count: an integer from 0 to 2^31 - 1 */
  Natural: 4,
  /** float */
  Float: 5,
  /** text */
  String: 6,
  /** bigint */
  BigInt: 7,
  /** count: the object's number */
  Reference: 8,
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

export const END_OF_PROPERTIES = 0;
export const NEW_NAME = 1;
export const FIRST_KNOWN_NAME = 2;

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
