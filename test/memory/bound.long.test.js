import { describe, expect, test } from 'vitest';
import { audit } from '../support/audit.js';
import { attachOn, borrowThread, closing, Gate } from '../support/threads.js';
import { churn, expectSound, limited, MIB } from './churn.js';
import { boundFor, bytesOf, PHASES, seeded, sizesOf } from './sizes.js';

const SIZES_URL = new URL('sizes.js', import.meta.url).href;

/** As text, since the test runner rewrites `import()`. */
const importSizes = 'async ({ state }, url) => void (state.sizes = await import(url))';

describe('allocated stays within 1.5 times maximumBytes and 1 MiB', () => {
  test.each([
    [1, 64 * 1024, 1],
    [2, MIB, 4],
    [3, 4 * MIB, 64],
    [4, 4 * MIB, 1],
    [5, 6 * MIB, 16],
  ])('with seed %i, for a limit of %i at concurrencyLevel %i', (seed, limitBytes, level) => {
    const random = seeded(seed);
    const phases = Object.keys(PHASES)
      .map((phase) => [random(), phase])
      .sort(([a], [b]) => a - b)
      .map(([, phase]) => phase);
    const cache = closing(limited(limitBytes, level).build());
    // Removals at random leave holes in every page, and replacements hold two values at once.
    const after = (key) => {
      const other = key - Math.floor(50 * random());
      if (key % 7 === 0) cache.invalidate(other);
      if (key % 11 === 0)
        cache.asMap().computeIfPresent(other, (_, value) => value.subarray(0, -1));
    };
    churn(cache, limitBytes, phases, { seed, after, firstKey: 50 });
    expectSound(cache, limitBytes);
  });

  test.each([
    ['the default policy', (builder) => builder],
    ['every queue', (builder) => builder.evictionPolicy('lru').expireAfterAccess('1h')],
  ])('from tiny entries to large ones and back, with %s', (_, configure) => {
    const limitBytes = 8 * MIB;
    const cache = closing(configure(limited(limitBytes)).build());
    churn(cache, limitBytes, ['tiny', 'largest']);
    cache.invalidateAll();
    churn(cache, limitBytes, ['about a page']);
    expect(cache.memoryUsage().used).toBeGreaterThan(0.65 * limitBytes);
    // Only now do these rows need places among the deadlines.
    churn(cache, limitBytes, ['tiny'], { options: { ttl: '1h' } });
    expectSound(cache, limitBytes);
  });

  test('from large entries to tiny ones, whatever initialCapacity asks for', () => {
    const limitBytes = 8 * MIB;
    const cache = closing(limited(limitBytes).initialCapacity(1e6).build());
    churn(cache, limitBytes, ['large']);
    cache.invalidateAll();
    churn(cache, limitBytes, ['tiny']);
    expect(cache.memoryUsage().used).toBeGreaterThan(0.5 * limitBytes);
    expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(limitBytes));
  });

  test('with keys as long as the values', () => {
    const limitBytes = 4 * MIB;
    const cache = closing(limited(limitBytes).build((key) => key.length));
    const keys = [...sizesOf('every size', seeded(6), limitBytes / 4, 3 * limitBytes)].map(
      (size, i) => `${'k'.repeat(size)}${i}`,
    );
    for (const key of keys) expect(cache.getSync(key)).toBe(key.length);
    for (const [key, value] of cache.asMap()) expect(value).toBe(key.length);
    expect(cache.memoryUsage().allocated).toBeLessThanOrEqual(boundFor(limitBytes));
    audit(cache);
  });

  test('while three threads put and load the same large entries', async () => {
    const limitBytes = 8 * MIB;
    const cache = closing(limited(limitBytes, 16).build());
    churn(cache, limitBytes, ['small']);
    const start = new Gate();
    const work = async ({ state }, start, seed, limitBytes) => {
      const { bytesOf, isWhole, seeded, sizesOf } = state.sizes;
      start.passSync();
      let key = 1e6;
      for (const size of sizesOf('large', seeded(1), limitBytes / 4, 12 * limitBytes)) {
        const value = bytesOf(size, ++key);
        if (key % 4 === seed) state.cache.put(key, value);
        else if (
          !isWhole(
            state.cache.getSync(key, () => value),
            key,
          )
        )
          return `${key} is damaged`;
      }
      return 'done';
    };
    const runs = [1, 2, 3].map(async (seed) => {
      const thread = await attachOn(borrowThread(), cache, importSizes, SIZES_URL);
      return thread.run(work, start, seed, limitBytes);
    });
    await start.reached(3);
    start.open();
    expect(await Promise.all(runs)).toEqual(['done', 'done', 'done']);
    expectSound(cache, limitBytes);
  });
});

test.each(['adaptive', 'lru'])(
  'with the %s policy, hot entries outlast a change of sizes',
  (policy) => {
    const limitBytes = 4 * MIB;
    const cache = closing(limited(limitBytes).evictionPolicy(policy).build());
    const hotSizes = [10, 300, 5000, 70_000, 300_000];
    let loads = 0;
    const readHot = () =>
      hotSizes.forEach((size, i) => cache.getSync(1e9 + i, (key) => (loads++, bytesOf(size, key))));
    churn(cache, limitBytes, ['tiny'], { after: (key) => key % 500 === 1 && readHot() });
    churn(cache, limitBytes, ['large', 'just over half a page', 'largest'], {
      after: readHot,
      firstKey: 1e6,
    });
    expect(loads).toBe(hotSizes.length);
    expectSound(cache, limitBytes);
  },
);
