import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createValueCodec } from '../../src/codec/values/values.js';
import { portrait, shapeTable } from './fixtures.js';

const codec = createValueCodec({ shapes: shapeTable().view() });
const roundTrip = (value) => codec.decode(codec.encode(value));
const many = (length, make) => Array.from({ length }, (_, i) => make(i));

function heapKeptBy(make) {
  const usedBytes = () => (gc(), process.memoryUsage().heapUsed);
  const before = usedBytes();
  const kept = make();
  return [usedBytes() - before, kept][0];
}

test.each([
  [[], true],
  [['--disallow-code-generation-from-strings'], false],
])('values come back as structuredClone gives them, with Node options %j', (options, compiles) => {
  const args = [...options, join(import.meta.dirname, 'against-clone.js'), '120'];
  const compiled = Number(execFileSync(process.execPath, args, { encoding: 'utf8' }));
  expect(compiled > 0).toBe(compiles);
});

test('a wide character may be anywhere in a string of any length', () => {
  for (const length of [1, 63, 64, 255, 256, 257, 511, 513, 1024, 1025, 4097]) {
    const places = [0, 1, 254, 255, 256, 510, length - 1].filter((at) => at < length);
    const texts = places.map((at) => `${'é'.repeat(at)}\u0100${'\0'.repeat(length - at - 1)}`);
    const value = texts.flatMap((text) => [text, 'narrow', '広い']);
    expect(roundTrip(value)).toEqual(value);
  }
});

test('one wide character widens no other string, and little of its own', () => {
  const narrow = many(100, (i) => `the text of item number ${i}`);
  const bytesOf = (value) => codec.encode(value).length;
  expect(bytesOf(['€', ...narrow]) - bytesOf(narrow)).toBeLessThan(8);
  expect(bytesOf([`${narrow.join()}€`]) / bytesOf([narrow.join()])).toBeLessThan(1.02);
});

test.each(['a', 'я'])('a kept field of %j pins little of its value', (letter) => {
  const packet = codec.encode(many(1000, () => letter.repeat(40))).copy();
  const keptBytes = heapKeptBy(() => many(500, (i) => codec.decode(packet)[i]));
  expect(keptBytes / 500).toBeLessThan(2048);
});

test('writing a wide string does not pin the text that it was cut from', () => {
  const keptBytes = heapKeptBy(() => void codec.encode(['я'.repeat(2 ** 22).slice(1, 500)]));
  expect(keptBytes).toBeLessThan(2 ** 20);
});

test("a thread's lists of names are bounded", () => {
  const keptBytes = heapKeptBy(() => {
    for (let i = 0; i < 1200; i++) {
      const names = many(200, (n) => [`a name in a large dictionary, number ${i} ${n}`, n]);
      roundTrip(Object.fromEntries(names));
    }
  });
  expect(keptBytes).toBeLessThan(8 * 2 ** 20);
});

const holding = (index) => Object.assign([], { [index]: 1 });

test.each([
  ['an object', (i) => ({ 900: 1, [`name ${i}`]: 2 })],
  ['an object without a prototype', () => ({ __proto__: null, 900: 1 })],
  ['an object that occurs twice', () => Array(2).fill({ 900: 1 })],
  ['an array', () => holding(900)],
])('the holes below an index of %s take no heap', (_, make) => {
  const value = many(1000, make);
  const packet = codec.encode(value).copy();
  expect(heapKeptBy(() => codec.decode(packet)) / value.length).toBeLessThan(2048);
  expect(portrait(codec.decode(packet))).toBe(portrait(value));
});

test('the holes of a sparse array do not count towards a frozen value', () => {
  const value = many(1000, () => holding(900));
  expect(codec.decodeFrozen(codec.encode(value)).heapBytes / value.length).toBeLessThan(512);
});

test('a compiled shape reads values of other types than it first met, at any depth', () => {
  const row = (value) => Object.fromEntries(many(20, (i) => [`field${i}`, i % 2 ? value : i]));
  for (let i = 0; i < 40; i++) roundTrip(row('text'));
  for (const other of [1.5, '', 'я', 'long'.repeat(99), null, undefined, 1n, [1], { a: 1 }]) {
    const value = { ...row(other), field0: other };
    expect(portrait(roundTrip(value))).toBe(portrait(value));
  }
  let deep = null;
  for (let i = 0; i < 1000; i++) deep = { ...row('text'), field1: deep };
  expect(JSON.stringify(roundTrip(deep))).toBe(JSON.stringify(deep));
});

test('a getter that deletes or adds properties shifts no values', () => {
  const make = () => ({
    get a() {
      delete this.b;
      this.added = 4;
      return 1;
    },
    b: 2,
    c: 3,
  });
  for (let i = 0; i < 5; i++) expect(roundTrip(make())).toStrictEqual({ a: 1, b: undefined, c: 3 });
});

test('what a program adds to Object.prototype is neither stored nor run', () => {
  const trap = { enumerable: true, configurable: true, get: () => 'inherited', set() {} };
  Object.defineProperty(Object.prototype, 'added', trap);
  let copies;
  try {
    copies = many(20, () => roundTrip([{ own: 1 }, { added: 2 }]));
  } finally {
    delete Object.prototype.added;
  }
  expect(new Set(copies.map((copy) => JSON.stringify(copy)))).toEqual(
    new Set(['[{"own":1},{"added":2}]']),
  );
});

test('references hold among many objects', () => {
  const parts = many(1000, (id) => ({ id }));
  const value = [parts.slice(0, 50), parts.slice(10, 700), parts.toReversed()];
  expect(portrait(roundTrip(value))).toBe(portrait(value));
});

test.each([1, -0, NaN, 1e21, '"\ud800', 'long'.repeat(99), undefined, 1n, new Date(0), {}])(
  'an object with scattered numbers for names may hold %o, and be shared',
  (odd) => {
    const byId = Object.fromEntries(many(20, (i) => [i * 100_003, i === 7 ? odd : i]));
    for (const value of [byId, [byId, byId]]) {
      expect(portrait(roundTrip(value))).toBe(portrait(value));
    }
    const { value, isFrozen } = codec.decodeFrozen(codec.encode(byId));
    expect([isFrozen, Object.isFrozen(value)]).toEqual(many(2, () => !(odd instanceof Date)));
  },
);

test('a value has the same bytes whatever was written before it', () => {
  for (let length = 64; length < 72; length++) {
    const value = ['я'.repeat(16).padEnd(length, 'a')];
    const bytesAfter = (filler) => {
      codec.encode([`я${filler.repeat(200)}`]);
      return codec.encode(value).copy().view();
    };
    expect(bytesAfter('я')).toEqual(bytesAfter('a'));
  }
});
