/** A bounded loading cache with options drawn at random. No read may be older than an invalidation. */
import { attach, CacheBuilder, invalidateTags } from 'threadcache';
import { assertBetween, raise } from '../books.js';
import { mix, seededRandom, valuesFor } from '../values.js';

/** Keys below this are loaded, and as many from here up are put. Negative ones only fill tables. */
const LOADED_KEYS = 400;
const MAXIMUM_SIZE = 256;
const MAXIMUM_WEIGHT = 1024;
const GROUP_KEYS = 4;
const OTHER_TAGS = 255;
const TINY_ENTRY_BYTES = 90;
const SOURCE_DOWN = 'The source is down';

export const BOOKS = { begun: LOADED_KEYS, floor: LOADED_KEYS };

const LIMITS = [
  { bytes: true },
  { bytes: true },
  { bytes: true, weight: true },
  { size: true },
  { weight: true },
];

/** Each applies in one round of so many. */
const OPTIONS = [
  [1, (builder, random) => builder.concurrencyLevel([1, 2, 4, 16][random(4)])],
  [1, (builder, random) => builder.evictionPolicy(['adaptive', 'lru', 'cost'][random(3)])],
  [2, (builder) => builder.frozenValues()],
  [2, (builder) => builder.recordStats()],
  [2, (builder, random) => builder.expireAfterWrite([20, 400][random(2)])],
  [4, (builder) => builder.expireAfterAccess(300)],
  [2, (builder) => builder.refreshAfterWrite(50)],
  [2, (builder, random) => builder.staleIfError(1000, random(2) ? { timeout: 1 } : undefined)],
  [3, (builder, random) => builder.batchLoads({ maxSize: 2 + random(7) })],
  [3, (builder) => builder.jitter(0.5)],
];

const limitsOf = ({ seed }) => LIMITS[seed % LIMITS.length];
const isTagged = ({ seed }) => mix(seed, 0) % 3 === 0;

export function build(plan, fail) {
  const cache = builderFor(plan, fail).build(loaderFor(plan));
  fill(cache, plan, seededRandom(~plan.seed));
  return cache;
}

/** The same on every thread. */
export function builderFor(plan, fail) {
  const random = seededRandom(plan.seed);
  const { bytes, size, weight } = limitsOf(plan);
  const { versionOf } = valuesFor(plan);
  let builder = CacheBuilder.newBuilder()
    .removalListener(({ key, value }) => key >= 0 && versionOf(key, value))
    .onError((error) => isExpected(error) || fail(error));
  if (bytes) builder = builder.maximumBytes(plan.limitBytes);
  if (isTagged(plan)) builder = builder.tags(tags);
  if (size) builder = builder.maximumSize(MAXIMUM_SIZE);
  if (weight) builder = builder.maximumWeight(MAXIMUM_WEIGHT).weigher(weigher);
  for (const [rounds, apply] of OPTIONS) if (random(rounds) === 0) builder = apply(builder, random);
  return builder;
}

/** The threads have to make room from the start, in some rounds beside tables that are at their peak. */
function fill(cache, plan, random) {
  if (limitsOf(plan).bytes && !limitsOf(plan).weight && random(2)) {
    for (let key = 1; key < plan.limitBytes / TINY_ENTRY_BYTES; key++) cache.put(-key, 0);
    cache.invalidateAll();
  }
  const { valueFor } = valuesFor(plan);
  const count = random(2) * LOADED_KEYS;
  for (let key = LOADED_KEYS; key < LOADED_KEYS + count; key++) cache.put(key, valueFor(key, 1));
}

export function join({ handle, plan, random, follow, fail }, hasLoader = random(4) > 0) {
  const { books } = plan;
  const { valueFor, versionOf } = valuesFor(plan);
  // A thread with no loader sends its loads to the creator, and one with no listener its removals.
  const cache = attach(handle, {
    loader: hasLoader ? loaderFor(plan) : undefined,
    removalListener: random(4) === 0 ? undefined : ({ key, value }) => void versionOf(key, value),
    tags: isTagged(plan) ? tags : undefined,
    weigher: limitsOf(plan).weight && weigher,
    onError: (error) => isExpected(error) || fail(error),
  });
  /** Skewed, so that threads meet on the same keys. */
  const loadedKey = () => random(1 + random(LOADED_KEYS));
  const putKey = () => LOADED_KEYS + loadedKey();
  const maybeTtl = () => (random(2) ? { ttl: random(20) } : undefined);

  function excuse(error) {
    if (error.code === 'LOADER_DIED') Atomics.add(books.loadersDied, 0, 1);
    if (!isExpected(error)) throw error;
  }

  /** Returns the check for a read that starts now. */
  function expectFresh(key) {
    const floor = Atomics.load(books.floor, key);
    return (value) =>
      assertBetween(floor, versionOf(key, value), Atomics.load(books.begun, key), `Key ${key}`);
  }

  function get() {
    const key = loadedKey();
    const check = expectFresh(key);
    follow(cache.get(key).then(check, excuse));
  }

  function getSync() {
    const key = loadedKey();
    const check = expectFresh(key);
    try {
      check(cache.getSync(key, () => valueFor(key, Atomics.load(books.begun, key))));
    } catch (error) {
      excuse(error);
    }
  }

  function getAll() {
    const checks = new Map([0, 1, 2].map(loadedKey).map((key) => [key, expectFresh(key)]));
    const checkAll = (found) => checks.forEach((check, key) => check(found.get(key)));
    follow(cache.getAll(checks.keys()).then(checkAll, excuse));
  }

  function refresh() {
    follow(cache.refresh(loadedKey()).catch(excuse));
  }

  /** Once the key has been dropped, no load that began before may be seen again. */
  function changeSource() {
    const key = loadedKey();
    const version = Atomics.add(books.begun, key, 1) + 1;
    cache.invalidate(key);
    raise(books.floor, key, version);
  }

  /** The same for the keys of a tag. */
  function changeGroup() {
    const group = groupOf(loadedKey());
    const keys = Array.from({ length: GROUP_KEYS }, (_, i) => group * GROUP_KEYS + i);
    const versions = keys.map((key) => Atomics.add(books.begun, key, 1) + 1);
    invalidateTags(cache, [`group ${group}`, `other ${random(OTHER_TAGS)}`]);
    keys.forEach((key, i) => raise(books.floor, key, versions[i]));
  }

  function put() {
    const key = putKey();
    cache.put(key, valueFor(key, random(1e6)), maybeTtl());
  }

  function useMap() {
    const [key, map] = [putKey(), cache.asMap()];
    const value = () => valueFor(key, random(1e6));
    const calls = [
      () => map.get(key),
      () => map.remove(key),
      () => map.replace(key, value()),
      () => map.putIfAbsent(key, value(), maybeTtl()),
      () => map.compute(key, value, maybeTtl()),
    ];
    const found = calls[random(calls.length)]();
    if (found !== undefined) versionOf(key, found);
  }

  function visitAll() {
    const choice = random(24);
    if (choice === 0) cache.invalidateAll();
    else if (choice === 1) for (const [key, value] of cache.asMap()) versionOf(key, value);
    else if (choice < 12) cache.cleanUp();
    else if (!(cache.size() >= 0)) throw new Error('The size is negative');
  }

  const operations = [
    [get, 12],
    [getSync, 10],
    [getAll, 2],
    [refresh, 3],
    [changeSource, 5],
    [changeGroup, isTagged(plan) ? 6 : 0],
    [put, 20],
    [useMap, 9],
    [visitAll, 1],
  ];
  return { cache, operations };
}

export function check(cache, plan) {
  const { size, weight } = limitsOf(plan);
  const weights = [...cache.asMap()].map(([key, value]) => weigher(key, value));
  if (size && cache.size() > MAXIMUM_SIZE) throw new Error('The cache is over its maximumSize');
  if (weight && weights.reduce((sum, each) => sum + each, 0) > MAXIMUM_WEIGHT) {
    throw new Error('The cache is over its maximumWeight');
  }
}

export function isExpected({ code, message }) {
  return ['LOADER_DIED', 'OVERLOADED', 'WOULD_BLOCK'].includes(code) || message === SOURCE_DOWN;
}

function groupOf(key) {
  return Math.floor(key / GROUP_KEYS);
}

/** A few keys have as many as an entry may. */
function tags(key) {
  const length = key % 97 === 5 ? OTHER_TAGS : key & 3;
  const others = Array.from({ length }, (_, i) => `other ${(key + i) % OTHER_TAGS}`);
  return key < 0 ? [] : [`group ${groupOf(key)}`, ...others];
}

function weigher(key, value) {
  return key % 31 === 0 ? 0 : 1 + ((value.text ?? value).length % 7);
}

/** A quarter of the loads take a turn of the event loop, and some fail. */
export function loaderFor(plan, onLoad = () => {}) {
  const { valueFor } = valuesFor(plan);
  const read = (key) => valueFor(key, key < LOADED_KEYS ? Atomics.load(plan.books.begun, key) : 0);
  const later = (result) => new Promise((resolve) => setImmediate(resolve, result));
  let loads = 0;
  const beforeLoad = (key) => {
    onLoad();
    if (mix(key, ++loads) % 16 === 0) throw new Error(SOURCE_DOWN);
  };
  return {
    load(key) {
      beforeLoad(key);
      return key % 4 === 0 ? later(read(key)) : read(key);
    },
    loadAll(keys) {
      beforeLoad(keys[0]);
      const pairs = keys.map((key) => [key, read(key)]);
      return keys[0] % 2 ? later(pairs) : pairs;
    },
  };
}
