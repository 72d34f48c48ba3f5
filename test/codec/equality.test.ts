import { expect, test } from 'vitest';
import { structurallyEqual } from '../../src/codec/values/equality.js';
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
