import { expect, test } from 'vitest';
import { parseByteSize, parseDuration } from '../../src/support/units.js';
import { expectFailure } from '../support/failure.js';

test.each([
  [0, 0],
  [-0, 0],
  [0.25, 0.25],
  [Infinity, Infinity],
  ['500ms', 500],
  ['30s', 30_000],
  ['1.5h', 5_400_000],
  ['1.1h', 3_960_000],
  ['10 minutes', 600_000],
  [' 2\u00a0DAYS\n', 172_800_000],
  ['0s', 0],
])('the duration %j is %d ms, each time', (value, ms) => {
  expect(parseDuration(value, 'ttl')).toBe(ms);
  expect(parseDuration(value, 'ttl')).toBe(ms);
});

test.each([
  -1,
  NaN,
  '100',
  '0',
  '',
  ' ',
  '-5s',
  'm',
  '5 parsecs',
  '1h30m',
  null,
  undefined,
  5n,
  {},
])('%o is no duration', (value) =>
  expectFailure(() => parseDuration(value, 'ttl'), 'INVALID_OPTION', 'ttl', "'30s'"),
);

test.each([
  [0, 0],
  [1234, 1234],
  ['12 bytes', 12],
  ['64kb', 65_536],
  ['256MB', 256 * 2 ** 20],
  ['1 GiB', 2 ** 30],
  ['1.5 tb', 1.5 * 2 ** 40],
  ['0.1kb', 102],
])('the size %j is %d bytes', (value, bytes) => {
  expect(parseByteSize(value, 'limit')).toBe(bytes);
});

test.each([-1, 1.5, NaN, '100', '', '1,5GB', '-1MB', '256m', '1 GB extra', null])(
  '%o is no byte size',
  (value) => expectFailure(() => parseByteSize(value, 'limit'), 'INVALID_OPTION', 'limit', '256MB'),
);
