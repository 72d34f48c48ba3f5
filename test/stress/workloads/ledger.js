/** An unbounded cache, which may lose no acknowledged write. Key `k` has one writer: seat `k % SEATS`. */
import { attach, CacheBuilder } from 'threadcache';
import { assertBetween, raise, SEATS } from '../books.js';
import { mix, seededRandom, valuesFor } from '../values.js';

const KEYS = 512;
const COUNTERS = 4;

export const BOOKS = { begun: KEYS, floor: KEYS, counterBegun: COUNTERS, counterFloor: COUNTERS };

export function build({ seed, limitBytes }) {
  const random = seededRandom(seed);
  let builder = CacheBuilder.newBuilder().concurrencyLevel(2 ** random(3));
  if (random(2)) builder = builder.frozenValues();
  // Never reached, but it puts the entries in pages.
  if (random(2)) builder = builder.maximumBytes(KEYS * limitBytes);
  return builder.build();
}

export function join({ handle, plan, seat, random }) {
  const { books } = plan;
  const cache = attach(handle);
  const { valueFor, versionOf } = valuesFor(plan);
  const maybeTtl = () => (random(4) === 0 ? { ttl: '1d' } : undefined);

  function write() {
    const key = seat + SEATS * random(KEYS / SEATS);
    const version = Atomics.add(books.begun, key, 1) + 1;
    if (isRemoval(key, version)) cache.invalidate(key);
    else if (random(4) === 0) cache.asMap().compute(key, () => valueFor(key, version), maybeTtl());
    else cache.put(key, valueFor(key, version), maybeTtl());
    raise(books.floor, key, version);
  }

  function increment() {
    const counter = random(COUNTERS);
    Atomics.add(books.counterBegun, counter, 1);
    cache.asMap().merge(['counter', counter], 1, (a, b) => a + b, maybeTtl());
    Atomics.add(books.counterFloor, counter, 1);
    checkCounter(cache, books, counter);
  }

  const read = () => checkKey(cache, books, random(KEYS), versionOf);
  return {
    cache,
    operations: [
      [write, 4],
      [read, 3],
      [increment, 1],
    ],
  };
}

export function check(cache, plan) {
  const { versionOf } = valuesFor(plan);
  for (let key = 0; key < KEYS; key++) checkKey(cache, plan.books, key, versionOf);
  for (let counter = 0; counter < COUNTERS; counter++) checkCounter(cache, plan.books, counter);
}

/** Whether this version of a key is an invalidation. */
function isRemoval(key, version) {
  return version === 0 || mix(version, key) % 5 === 0;
}

function checkKey(cache, books, key, versionOf) {
  const floor = Atomics.load(books.floor, key);
  const value = cache.getIfPresent(key);
  const begun = Atomics.load(books.begun, key);
  let version = floor;
  if (value !== undefined) version = versionOf(key, value);
  else while (!isRemoval(key, version)) version++;
  assertBetween(floor, version, begun, `Key ${key}`);
  raise(books.floor, key, version);
}

function checkCounter(cache, books, counter) {
  const floor = Atomics.load(books.counterFloor, counter);
  const count = cache.getIfPresent(['counter', counter]) ?? 0;
  assertBetween(floor, count, Atomics.load(books.counterBegun, counter), `Counter ${counter}`);
}
