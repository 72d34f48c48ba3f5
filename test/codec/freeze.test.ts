import { expect, test } from 'vitest';
import { tryDeepFreeze } from '../../src/codec/values/freeze.js';
import { createValueCodec } from '../../src/codec/values/values.js';
import { nested } from './arbitraries.js';
import { Money, Tally, User } from './fixtures.js';

test('plain data, instances, errors and cycles are frozen throughout', () => {
  const codec = createValueCodec({});
  const error = codec.decode(codec.encode(new Error('e', { cause: { code: 1 } })));
  const value = { list: [new User({ first: 'Ada' })], error };
  value.self = value;
  expect(tryDeepFreeze(value)).toBe(true);
  const parts = [value, value.list, value.list[0], value.list[0].name, error, error.cause];
  expect(parts.filter((part) => !Object.isFrozen(part))).toEqual([]);
  expect([1, 'a', null, 1n, nested(50_000, (v) => [v])].every(tryDeepFreeze)).toBe(true);
});

test.each([
  new Map(),
  new Tally(),
  new Set(),
  new Date(),
  /a/g,
  Buffer.alloc(0),
  new ArrayBuffer(1),
  new Money(1),
  new URL('http://localhost/'),
  {
    get now() {
      return Date.now();
    },
  },
  { run() {} },
])('nothing is frozen around %o', (part) => {
  const value = { before: {}, inner: [part] };
  expect(tryDeepFreeze(value)).toBe(false);
  expect([value, value.before, value.inner].some(Object.isFrozen)).toBe(false);
});
