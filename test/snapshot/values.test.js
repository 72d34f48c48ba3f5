import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { loadSnapshot, saveSnapshot } from 'threadcache/snapshot';
import { expect, test } from 'vitest';
import { observed, range } from '../cache/fixtures.js';
import { anyValue, nested, SEED } from '../codec/arbitraries.js';
import { classes, portrait } from '../codec/fixtures.js';
import { scratchPath } from './files.js';

/** On each side of the lengths at which MessagePack changes its header, or is not used. */
const edges = [0, 15, 16, 31, 32, 127, 128, 255, 256, 65_535, 65_536].flatMap((length) => [
  range(length),
  [length, -length, length + 0.5, length * 2 ** 24, new Date(length * 2 ** 30)],
  [...'xé名'].map((character) => ({ [character.repeat(length)]: character.repeat(length) })),
  Object.fromEntries(range(length).map((i) => [`k${i}`, 0])),
]);
const others = [
  ['x'.repeat(2 ** 21)],
  nested(70, (inner) => [inner]),
  ...[-0, '\ufeffa', 'a\ud800', new Date(NaN), Object.assign(new Date(0), { a: 1 })].map((v) => [
    v,
  ]),
  ...['__proto__', 'toJSON', '__keys__', '\ud800'].map((name) => ({ [name]: 1 })),
];

test('any value comes back as the cache would have given it', async () => {
  const [saved, loaded] = range(2).map(() => observed((b) => b.classes(classes)).cache);
  const generated = fc.sample(fc.oneof(anyValue, fc.jsonValue()), { seed: SEED, numRuns: 2000 });
  const values = [...others, ...generated];
  const path = scratchPath();
  saved.putAll(values.entries());
  edges.forEach((value, i) => saved.put(['edge', i], value));
  await saveSnapshot(saved, path);
  await loadSnapshot(loaded, path);
  expect(
    edges.findIndex((value, i) => !isDeepStrictEqual(loaded.getIfPresent(['edge', i]), value)),
  ).toBe(-1);
  for (const key of values.keys()) {
    expect(portrait(loaded.getIfPresent(key))).toBe(portrait(saved.getIfPresent(key)));
  }
});
