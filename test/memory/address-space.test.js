import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';

const GIB = 2 ** 30;
const SCRIPT = fileURLToPath(new URL('reserving.js', import.meta.url));

/** The addresses that each of `count` shared caches reserves, under `ulimit -v`. */
async function reservedBytes(limitBytes, count, spec) {
  const command = `ulimit -v ${limitBytes / 1024}; exec "$@"`;
  const args = ['-c', command, 'sh', process.execPath, SCRIPT, count, spec];
  return Number((await promisify(execFile)('sh', args)).stdout);
}

describe.runIf(process.platform === 'linux')('under ulimit -v', () => {
  test.each(['', 'maximumSize=1000000,concurrencyLevel=64'])(
    '20 caches with the spec "%s" fit in 64 GiB, with a 32nd each',
    async (spec) => {
      expect((await reservedBytes(64 * GIB, 20, spec)) / (2 * GIB)).toBeCloseTo(0.99, 1);
    },
  );

  test.each([
    [2 ** 20, 4, 200],
    [2 ** 22, 64, 20],
    [2 ** 28, 4, 4],
  ])(
    'a maximumBytes of %i in %i segments reserves in proportion, so %i fit in 8 GiB',
    async (limitBytes, segments, count) => {
      const spec = `maximumBytes=${limitBytes},concurrencyLevel=${segments}`;
      const reserved = await reservedBytes(8 * GIB, count, spec);
      expect(reserved).toBeLessThan(6 * limitBytes + (10 + 3 * segments) * 2 ** 20);
    },
  );
});
