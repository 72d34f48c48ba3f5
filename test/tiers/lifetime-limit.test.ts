import { CacheBuilder } from 'threadcache';
import { expect, test } from 'vitest';
import { limitLifetime } from '../../dist/loading/context.js';

test('a limit on a lifetime counts from when it is set, however late the value is stored', () => {
  const cache = CacheBuilder.newBuilder().build((key, context) => {
    limitLifetime(context, key, 60_000);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50);
    return 1;
  });
  cache.getSync('k');
  expect(cache.inspect('k').expiresIn).toBeLessThanOrEqual(59_951);
});
