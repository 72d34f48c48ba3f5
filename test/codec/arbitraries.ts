import fc from 'fast-check';
import { Money, NotFound, Tally, User } from './fixtures.js';

export const SEED = 20261221;

const codeUnit = fc.oneof(
  fc.integer({ min: 0, max: 0xff }),
  fc.integer({ min: 0, max: 0xffff }),
  fc.constantFrom(0, 0xd800, 0xdc00, 0xfeff),
);

export const text = fc.oneof(
  fc.string(),
  fc.string({ minLength: 28, maxLength: 70, size: 'max' }),
  fc.string({ unit: 'binary' }),
  fc.array(codeUnit).map((units) => String.fromCharCode(...units)),
  fc.constantFrom('\ufeff', '\ud800', 'é', '\0').map((first) => first + 'x'.repeat(100)),
);

const name = fc.oneof(
  { weight: 8, arbitrary: fc.constantFrom('a', 'b', 'c', 'id') },
  { weight: 2, arbitrary: text },
  fc.constantFrom('__proto__', '__keys__', 'constructor', 'toJSON', 'hasOwnProperty', '0', '7', ''),
);

const number = fc.oneof(
  fc.integer(),
  fc.double(),
  fc.maxSafeInteger(),
  fc.constantFrom(-0, NaN, 2 ** 29, -(2 ** 29) - 1, 2 ** 31, 2 ** 32),
);
const simple = fc.oneof(text, number, fc.boolean(), fc.constant(null));
const objectOf = (value) =>
  fc.array(fc.tuple(name, value), { maxLength: 5 }).map(Object.fromEntries);

/** Mostly what msgpackr and records carry, so that those paths get their share of the runs. */
const { ordinary } = fc.letrec((tie) => ({
  ordinary: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(simple, fc.date()),
    objectOf(tie('ordinary')),
    fc.array(tie('ordinary'), { maxLength: 4 }),
  ),
}));

const binary = fc.oneof(
  fc.uint8Array(),
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
  fc.uint8Array().map((bytes) => bytes.buffer),
  fc.uint8Array().map((bytes) => new DataView(bytes.buffer)),
  fc.int16Array().map((array) => array.subarray(1)),
  fc.uint8ClampedArray(),
  fc.float64Array(),
  fc.bigInt64Array(),
);

const leaf = fc.oneof(
  simple,
  fc.constant(undefined),
  fc.bigInt(),
  fc.date(),
  binary,
  fc.oneof(text, number, fc.boolean(), fc.bigInt()).map(Object),
  fc.constantFrom('', 'g', 'imsuy').map((flags) => new RegExp('a/[b]é', flags)),
  text.map((message) => new DOMException(message, 'AbortError')),
  fc.integer().map((cents) => new Money(cents)),
);

const { odd } = fc.letrec((tie) => {
  const child = tie('odd');
  const children = fc.array(child, { maxLength: 4 });
  const entries = fc.array(fc.tuple(child, child), { maxLength: 3 });
  const errorClass = fc.constantFrom(Error, TypeError, RangeError, NotFound);
  return {
    odd: fc.oneof(
      { maxDepth: 3 },
      { weight: 4, arbitrary: leaf },
      objectOf(child),
      objectOf(child).map((object) => Object.setPrototypeOf(object, null)),
      children,
      fc.sparseArray(child, { maxLength: 20, maxNumElements: 3 }),
      fc.tuple(children, child).map(([items, note]) => Object.assign([...items], { note })),
      entries.map((pairs) => new Map(pairs)),
      entries.map((pairs) => new Tally(pairs)),
      children.map((items) => new Set(items)),
      child.map((value) => new User(value)),
      child.map((shared) => ({ left: shared, right: shared })),
      child.map((value) => {
        const ring = { value, all: new Set() };
        ring.all.add(ring);
        return ring;
      }),
      fc
        .tuple(errorClass, text, child, child)
        .map(([Class, message, cause, code]) =>
          Object.assign(new Class(message, { cause }), { code }),
        ),
    ),
  };
});

export const anyValue = fc.oneof(ordinary, objectOf(simple), odd).filter((v) => v !== undefined);

const keyOf = (part, names) =>
  fc
    .letrec((tie) => ({
      key: fc.oneof(
        { maxDepth: 2 },
        { weight: 2, arbitrary: part },
        fc.array(tie('key'), { maxLength: 3 }),
        fc.array(fc.tuple(names, tie('key')), { maxLength: 3 }).map(Object.fromEntries),
      ),
    }))
    .key.filter((key) => key !== undefined && key !== null);

export const anyKey = keyOf(
  fc.oneof(simple, fc.bigInt(), fc.date(), fc.uint8Array(), fc.constant(undefined)),
  name,
);

/** Few parts, chosen to look alike, so that keys are often equal or nearly so. */
export const lookalikeKey = keyOf(
  fc.constantFrom(
    ...[0, -0, 1, NaN, 0n, 1n, '', '\0', '\x01', '1', '\ud800', '\ud801', '\ufffd', true, false],
    ...[null, undefined, new Date(1), new Date(NaN), Uint8Array.of(1), Buffer.of(1), new Money(1)],
  ),
  fc.constantFrom('a', 'b', '__proto__'),
);

/** The same key, built differently. */
export function respell(key) {
  if (key === 0) return -key;
  if (key instanceof Uint8Array)
    return Buffer.isBuffer(key) ? new Uint8Array(key) : Buffer.from(key);
  if (Array.isArray(key)) return key.map(respell);
  if (typeof key !== 'object' || key === null || key instanceof Date || key instanceof Money)
    return key;
  return Object.fromEntries(
    Object.entries(key)
      .map(([n, part]) => [n, respell(part)])
      .reverse(),
  );
}

/** The documented equality of keys, written without the codec. */
export function isSameKey(a, b) {
  if (typeof a !== 'object' || typeof b !== 'object' || !a || !b) return [a].includes(b);
  const kind = (key) => [Date, Uint8Array, Array, Money].find((Class) => key instanceof Class);
  if (kind(a) !== kind(b)) return false;
  if (a instanceof Date) return Object.is(a.getTime(), b.getTime());
  if (a instanceof Money) return a.cents === b.cents;
  const names = Object.keys(a);
  return (
    names.length === Object.keys(b).length &&
    names.every((n) => Object.hasOwn(b, n) && isSameKey(a[n], b[n]))
  );
}

export function nested(levels, wrap) {
  let value = 1;
  for (let i = 0; i < levels; i++) value = wrap(value);
  return value;
}

/** What `run` throws. */
export function failureOf(run) {
  try {
    run();
  } catch (error) {
    return error;
  }
  throw new Error('Nothing was thrown');
}
