import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { structurallyEqual } from '../../src/codec/values/equality.js';
import { SEED } from './arbitraries.js';
import { classes, Money, User } from './fixtures.js';

test.each([
  [{ a: 1, b: [NaN] }, { b: [NaN], a: 1 }, true],
  [new Map([[1, { a: 1 }]]), new Map([[1, { a: 1 }]]), true],
  [[new Date(NaN)], [new Date(NaN)], true],
  [{ a: new Money(1), b: 2 }, { b: 2, a: new Money(1) }, true],
  [new Money(1), new Money(1), true],
  [{ price: new Money(1) }, { price: new Money(2) }, false],
  [new User('Ada'), { name: 'Ada' }, false],
  [{ a: undefined }, {}, false],
  [1, '1', false],
])('%o and %o are structurally equal: %s', (a, b, expected) => {
  expect(structurallyEqual(a, b, { classes })).toBe(expected);
});

test("a user's codec decides for values that only it can see into", () => {
  const reused = Buffer.alloc(1);
  const codec = {
    encode: (money) => reused.fill(money.cents),
    decode: ([cents]) => new Money(cents),
  };
  expect(structurallyEqual(new Money(1), new Money(1), { codec })).toBe(true);
  expect(structurallyEqual(new Money(1), new Money(2), { codec })).toBe(false);
});

test("small values, which are often alike, compare as in Node's own comparison", () => {
  const leaf = fc.constantFrom(0, -0, NaN, '', '0', '-0', 0n, null, undefined);
  const { value } = fc.letrec((tie) => {
    const children = fc.array(tie('value'), { maxLength: 2 });
    const pairs = (key) => fc.array(fc.tuple(key, tie('value')), { maxLength: 2 });
    const bit = fc.nat(1);
    return {
      value: fc.oneof(
        { maxDepth: 2 },
        leaf,
        children,
        bit.map((length) => new Array(length)),
        children.map((members) => new Set(members)),
        pairs(tie('value')).map((entries) => new Map(entries)),
        pairs(fc.constantFrom('a', 'b')).map(Object.fromEntries),
        bit.map((n) => new Date(n)),
        bit.map((n) => Object(n)),
        bit.map((n) => new RegExp(n)),
        bit.map((n) => new Error(n)),
        bit.map((n) => Buffer.of(n)),
        bit.map((n) => Uint8Array.of(n)),
      ),
    };
  });
  const values = fc.sample(value, { seed: SEED, numRuns: 120 });
  for (const a of values) {
    // The order of the properties keeps the bytes from settling it.
    const expected = values.map((b) => isDeepStrictEqual(a, b));
    expect(values.map((b) => structurallyEqual({ v: a, w: 1 }, { w: 1, v: b }))).toEqual(expected);
  }
});

const ids = Array.from({ length: 5000 }, (_, id) => id);

test.each([
  ['a Set of objects', (ids) => new Set(ids.map((id) => ({ deep: { id } })))],
  ['a Map with objects as keys', (ids) => new Map(ids.map((id) => [[id], { id }]))],
  [
    'a Set whose members refer to it',
    (ids) => ids.reduce((set, id) => set.add({ link: { id, set } }), new Set()),
  ],
])('%s equals itself in another order, and nothing else', (_, make) => {
  expect(structurallyEqual(make(ids), make(ids.toReversed()))).toBe(true);
  expect(structurallyEqual(make(ids), make(ids.toReversed().with(7, -1)))).toBe(false);
});

test('equal members are counted, and shared parts equal their copies', () => {
  expect(structurallyEqual(new Set([[1], [1], [2]]), new Set([[1], [2], [2]]))).toBe(false);
  const part = { text: 'x'.repeat(40_000) };
  expect(structurallyEqual([part, part], [{ ...part }, { ...part }])).toBe(true);
  expect(structurallyEqual([part], [{ text: `${'x'.repeat(39_999)}y` }])).toBe(false);
});

test('rings that differ far from their start are different', () => {
  const ring = (labels) => {
    const links = labels.map((label) => ({ label }));
    return links.map((link, i) => Object.assign(link, { next: links[(i + 1) % links.length] }))[0];
  };
  expect(structurallyEqual(ring([0, 0, 0, 0, 1]), ring([0, 0, 0, 0, 0, 1]))).toBe(false);
  expect(structurallyEqual({ a: ring([0, 1]), b: 1 }, { b: 1, a: ring([0, 1]) })).toBe(true);
});

test('a long chain is compared in whatever order its holder names its ends', () => {
  const history = (firstId) => {
    const commits = [{ id: firstId }];
    for (let id = 1; id < 10_000; id++) commits.push({ id, parent: commits.at(-1) });
    return { commits, branch: commits.at(-1) };
  };
  expect(structurallyEqual({ a: 1, ...history(0) }, { ...history(0), a: 1 })).toBe(true);
  expect(structurallyEqual(history(0), history(-1))).toBe(false);
});
