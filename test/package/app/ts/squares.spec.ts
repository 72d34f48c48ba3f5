import { expect, test } from 'vitest';
import { square } from './squares.js';

test('loads on the pool', { timeout: 40_000 }, async () => {
  expect(await square(7)).toMatch(/^49 from [1-9]/);
});
