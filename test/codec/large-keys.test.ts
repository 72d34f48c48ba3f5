import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';

/** Runs `body` in a process with a small heap. Returns its result, and the process's peak in MiB. */
function inSmallHeap(body) {
  const script = `
    const { CacheBuilder, memoizeSync } = require('threadcache');
    const doubled = (times) => times === 0 ? [] : ((half) => [half, half])(doubled(times - 1));
    const wide = (part, count) => Object.fromEntries(Array.from({ length: count }, (_, i) => ['p' + i, part]));
    const codeOf = (call) => { try { call(); } catch (error) { return error.code; } };
    Promise.resolve((${body})()).then((result) =>
      console.log(JSON.stringify([result, process.resourceUsage().maxRSS / 1024])));`;
  const args = ['--max-old-space-size=64', '-e', script];
  return JSON.parse(String(execFileSync(process.execPath, args)));
}

test('a key past the limit is refused before memory is taken for it', () => {
  const [codes, peakMiB] = inSmallHeap(`() => {
    const cache = CacheBuilder.newBuilder().build();
    const sparse = Object.assign([], { 200_000_000: 1 });
    const keys = [doubled(40), [sparse, sparse], Array(300).fill('x'.repeat(2 ** 20)), wide(wide(wide(1, 500), 500), 500)];
    const memoized = memoizeSync(CacheBuilder.newBuilder(), () => 1);
    return [
      ...keys.flatMap((key) => [codeOf(() => cache.put(key, 1)), codeOf(() => memoized(key))]),
      ...keys.map((key) => codeOf(() => cache.put('k', 1, { ttl: key }))),
    ];
  }`);
  expect(codes).toEqual([...Array(8).fill('LIMIT_EXCEEDED'), ...Array(4).fill('INVALID_OPTION')]);
  expect(peakMiB).toBeLessThan(200);
});

test('a key that spells millions of parts is loaded, listed and reported in a small heap', () => {
  const [lengths] = inSmallHeap(`async () => {
    const lengths = [];
    const cache = CacheBuilder.newBuilder()
      .removalListener(({ key }) => lengths.push(key.length))
      .build(async (key) => key.length);
    for (const key of [doubled(21), Object.assign([], { 30_000_000: 1 })]) {
      lengths.push(await cache.get(key), [...cache.asMap().keys()][0].length);
      cache.invalidateAll();
    }
    return lengths;
  }`);
  expect(lengths).toEqual([2, 2, 2, 30_000_001, 30_000_001, 30_000_001]);
});
