import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import fc from 'fast-check';
import { CacheBuilder, invalidateTags } from 'threadcache';
import { loadSnapshot, saveSnapshot } from 'threadcache/snapshot';
import { FakeTicker } from 'threadcache/testing';
import { onTestFinished, test } from 'vitest';
import { boundFor } from '../memory/sizes.js';
import { scratchPath } from '../snapshot/files.js';
import { audit } from '../support/audit.js';
import { nextTurn, range } from './fixtures.js';
import { FAILED, Model } from './model.js';

const SEED = Number(process.env.MODEL_SEED ?? 1);
const RUNS = Number(process.env.MODEL_RUNS ?? 200);

const oneOf = fc.constantFrom;
const maybe = (...choices) => fc.oneof(fc.constant(undefined), oneOf(...choices));
const weigher = (scale) => (_, value) => (value.number % 7) * scale;
const expireAfter = (_, value) => [-25, 0, 30, 80, 300, Infinity][value.number % 6];
const tags = (_, { number }) => [`a${number % 3}`, `b${number % 5}`].slice(0, number % 4);

/** The larger limits get several segments and the adaptive policy. */
const anyOptions = fc
  .tuple(
    oneOf(
      {},
      {},
      ...[0, 1, 4, 40, 260].map((maximumSize) => ({ maximumSize })),
      { maximumWeight: 5, weigher: weigher(1) },
      { maximumWeight: 15, weigher: weigher(1) },
      { maximumWeight: 2000, weigher: weigher(100) },
      { maximumWeight: 2 ** 44, weigher: weigher(2 ** 40) },
    ),
    oneOf({}, ...[0, 60, 400].map((expireAfterWrite) => ({ expireAfterWrite })), { expireAfter }),
    fc.record({
      maximumBytes: maybe(undefined, 4000, 70_000, 300_000),
      evictionPolicy: oneOf('adaptive', 'lru', 'cost'),
      concurrencyLevel: oneOf(1, 4, 16),
      initialCapacity: maybe(1, 100),
      expireAfterAccess: maybe(50, 200),
      refreshAfterWrite: maybe(20, 70),
      staleIfError: maybe(40, 1000),
      staleTimeout: maybe('1h'),
      batchLoads: maybe({ maxSize: 1 }, { maxDelay: 0 }),
      jitter: maybe(0.5, 1),
      tags: maybe(tags),
      frozenValues: fc.boolean(),
      recordStats: fc.boolean(),
      listens: fc.boolean(),
      loadAll: fc.boolean(),
    }),
  )
  .map((parts) => {
    const options = Object.assign({}, ...parts);
    const { maximumSize, maximumWeight, maximumBytes, evictionPolicy } = options;
    const isBounded = (maximumSize ?? maximumWeight ?? maximumBytes) !== undefined;
    const isLru = (maximumSize < 32 && evictionPolicy !== 'cost') || evictionPolicy === 'lru';
    // Without a listener, the model could not tell whether a stale entry has been evicted.
    const listens = options.listens || (isBounded && !!options.staleIfError);
    return {
      ...options,
      batchLoads: options.loadAll ? options.batchLoads : undefined,
      isBounded,
      listens,
      isExactLru: isLru && !(maximumWeight && maximumBytes),
    };
  });

const sameAs = (model, { key, value, number }) => (number % 3 ? model.peek(key) : null) ?? value;
const remap = ({ value, number }) => (number % 3 ? value : undefined);
const pairsOf = (map) => [...map];

/** Each operation: on the cache, and on the model. */
const OPERATIONS = {
  getIfPresent: [(c, s) => c.getIfPresent(s.key), (m, s) => m.count(m.read(s.key))],
  get: [(c, s) => c.get(s.key), (m, s) => m.get(s.key, undefined, !!m.options.batchLoads)],
  getSync: [(c, s) => c.getSync(s.key), (m, s) => m.get(s.key)],
  getWithLoad: [(c, s) => c.get(s.key, s.load, { ttl: s.ttl }), (m, s) => m.get(s.key, s)],
  getAll: [(c, s) => c.getAll(s.keys).then(pairsOf), (m, s) => m.getAll(s.keys, true)],
  getAllPresent: [(c, s) => pairsOf(c.getAllPresent(s.keys)), (m, s) => m.getAll(s.keys, false)],
  refresh: [(c, s) => c.refresh(s.key), (m, s) => m.refresh(s.key)],
  put: [(c, s) => c.put(s.key, s.value), (m, s) => void m.set(s.key, s.value)],
  putWithTtl: [
    (c, s) => c.put(s.key, s.value, { ttl: s.ttl }),
    (m, s) => void m.set(s.key, s.value, s.ttl),
  ],
  putAll: [(c, s) => c.putAll(s.pairs), (m, s) => s.pairs.forEach((pair) => m.set(...pair))],
  invalidate: [(c, s) => c.invalidate(s.key), (m, s) => m.set(s.key, undefined)],
  invalidateSome: [
    (c, s) => c.invalidateAll(s.keys),
    (m, s) => s.keys.forEach((key) => m.set(key, undefined)),
  ],
  invalidateAll: [(c) => c.invalidateAll(), (m) => m.clear()],
  invalidateTags: [
    (c, s) => invalidateTags(c, tags(s.key, s)),
    (m, s) => m.invalidateTags(tags(s.key, s)),
  ],
  saveSnapshot: [async (c, s) => (await saveSnapshot(c, s.path)).entries, (m) => m.save()],
  loadSnapshot: [
    async (c, s) => (await loadSnapshot(c, s.path)).entries,
    (m, s) => m.restore(s.has),
  ],
  cleanUp: [(c) => c.cleanUp(), (m) => m.cleanUp()],
  inspect: [
    (c, s) => (({ bytes, ...facts }) => bytes && facts)(c.inspect(s.key) ?? {}),
    (m, s) => m.inspect(s.key),
  ],
  iterate: [
    (c) => [...c.asMap()].sort(byId),
    (m) => [...m.live.values()].map(({ key, value }) => [key, value]).sort(byId),
  ],
  mapGet: [(c, s) => c.asMap().get(s.key), (m, s) => m.read(s.key)],
  mapSet: [
    (c, s) => void c.asMap().set(s.key, s.value, { ttl: s.ttl }),
    (m, s) => void m.set(s.key, s.value, s.ttl),
  ],
  mapDelete: [(c, s) => c.asMap().delete(s.key), (m, s) => !!swap(m, s.key, undefined)],
  putIfAbsent: [
    (c, s) => c.asMap().putIfAbsent(s.key, s.value, { ttl: s.ttl }),
    (m, s) => m.touch(s.key) ?? void m.set(s.key, s.value, s.ttl),
  ],
  replace: [
    (c, s) => c.asMap().replace(s.key, s.value),
    (m, s) => m.peek(s.key) && swap(m, s.key, s.value),
  ],
  replaceExpected: [
    (c, s) => c.asMap().replace(s.key, s.expected, s.value),
    (m, s) => m.touch(s.key) === s.expected && !!swap(m, s.key, s.value),
  ],
  removeExpected: [
    (c, s) => c.asMap().remove(s.key, s.expected),
    (m, s) => m.peek(s.key) === s.expected && !!swap(m, s.key, undefined),
  ],
  compute: [
    (c, s) => c.asMap().compute(s.key, () => remap(s), { ttl: s.ttl }),
    (m, s) => m.update(s.key, remap(s), s.ttl),
  ],
  computeIfAbsent: [
    (c, s) => c.asMap().computeIfAbsent(s.key, () => remap(s), { ttl: s.ttl }),
    (m, s) => m.touch(s.key) ?? (remap(s) && m.set(s.key, s.value, s.ttl)),
  ],
  computeIfPresent: [
    (c, s) => c.asMap().computeIfPresent(s.key, () => remap(s)),
    (m, s) => m.peek(s.key) && m.set(s.key, remap(s)),
  ],
  merge: [
    (c, s) => c.asMap().merge(s.key, s.value, () => remap(s), { ttl: s.ttl }),
    (m, s) => m.update(s.key, m.peek(s.key) ? remap(s) : s.value, s.ttl),
  ],
};
const BULK_OPERATIONS = ['getAll', 'getAllPresent', 'putAll'];
const COMMON_OPERATIONS = ['get', 'getIfPresent', 'put', 'putWithTtl'];

/** Of any size up to a quarter of the limit, or sometimes more, or more than all of it. */
function paddingFor(number, limitBytes) {
  const outsize = { 21: 0.8 * limitBytes, 22: 1.125 * limitBytes }[number % 23];
  const mixed = (limitBytes / 4) ** ((number % 101) / 100);
  return ''.padEnd(outsize ?? (number % 2 ? mixed : ((number % 3) * limitBytes) / 8), `${number};`);
}

/** Nested values of many shapes. */
function detailFor(number) {
  const leaf = [null, -0, 'é€', BigInt(number), new Date(number)][number % 5];
  return [leaf, [leaf, [number / 8]], { [`part${number % 7}`]: { leaf } }, new Map([[1, [leaf]]])][
    number % 4
  ];
}

function byId([, a], [, b]) {
  return a.id < b.id ? -1 : 1;
}

function swap(model, key, value) {
  const old = model.peek(key);
  model.set(key, value);
  return old;
}

const anyKey = oneOf(
  'a',
  'b',
  'c',
  '1',
  1,
  2,
  [1],
  { id: 1 },
  'a long key '.repeat(4),
  'a key in pieces '.repeat(20),
  1000,
);
const anyStep = fc.record({
  operation: fc.oneof(
    oneOf(...COMMON_OPERATIONS),
    ...range(2).map(() => oneOf(...Object.keys(OPERATIONS))),
  ),
  elapsedMs: oneOf(0, 0, 0, 0, 10, 10, 20, 50, 100),
  key: anyKey,
  keys: fc.array(anyKey, { maxLength: 4 }),
  number: fc.noBias(fc.nat(9999)),
  ttl: maybe(0, 30, 100, Infinity),
  fails: oneOf(false, false, true),
  isAsync: fc.boolean(),
});

function build(options, ticker, removals, loader) {
  let builder = CacheBuilder.newBuilder()
    .ticker(ticker)
    .onError(() => {});
  for (const [name, value] of Object.entries(options)) {
    const isSetBelow = name === 'staleIfError' && options.staleTimeout;
    if (name in builder && value !== undefined && value !== false && !isSetBelow) {
      builder = value === true ? builder[name]() : builder[name](value);
    }
  }
  if (options.staleIfError && options.staleTimeout)
    builder = builder.staleIfError(options.staleIfError, { timeout: options.staleTimeout });
  if (options.listens)
    builder = builder.removalListener((r) => removals.push([r.key, r.value, r.cause]));
  return builder.build(options.loadAll ? loader : { ...loader, loadAll: undefined });
}

async function agreesWithModel(path, options, steps) {
  rmSync(path, { force: true });
  const [ticker, model, removals, calls] = [new FakeTicker(), new Model(options), [], []];
  Date.now = () => Date.UTC(2026, 0, 1) + model.now;
  const answer = (kind, keys, old?) => {
    calls.push(JSON.stringify([kind, keys, old?.id ?? null]));
    const give = () => {
      const pairs = keys.map((key) => [key, model.loaded(key)]);
      if (pairs[0][1] === FAILED) throw new Error(FAILED);
      return kind === 'loadAll' ? pairs : pairs[0][1];
    };
    return model.isAsync ? Promise.resolve().then(give) : give();
  };
  const cache = build(options, ticker, removals, {
    load: (key) => answer('load', [key]),
    reload: (key, old) => answer('reload', [key], old),
    loadAll: (keys) => answer('loadAll', keys),
  });

  for (const [index, given] of steps.entries()) {
    const { operation, number, elapsedMs } = given;
    const valueFor = (key, n = number) => ({
      id: `${index} ${JSON.stringify(key)}`,
      number: n,
      detail: detailFor(n),
      padding: paddingFor(n, options.maximumBytes ?? 800),
    });
    const step = { ...given, value: valueFor(given.key), load: (key) => answer('own', [key]) };
    const isBulk = BULK_OPERATIONS.includes(operation);
    const isAsync = isBulk || (given.isAsync && operation !== 'getSync');
    // The cache and the model draw the same jitter.
    Math.random = () => (number % 4) / 4;
    ticker.advance(elapsedMs);
    model.beginStep(elapsedMs, (key) => (given.fails ? FAILED : valueFor(key)), {
      isAsync,
      isBulk,
    });
    Object.assign(step, {
      expected: sameAs(model, step),
      path,
      has: (key) => cache.asMap().has(key),
    });
    if (operation === 'putAll') {
      const keys =
        number % 2 ? new Set(given.keys) : range(150).map((i) => 1000 + (number % 300) + i);
      step.pairs = [...keys].map((key, i) => [key, valueFor(key, number + i)]);
    }

    const [onCache, onModel] = OPERATIONS[operation];
    const result = await (async () => onCache(cache, step))().catch((error) => error.message);
    await nextTurn();
    assert.deepEqual(result, onModel(model, step), `the result of step ${index}`);
    assert.deepEqual(calls.splice(0).sort(), model.calls.sort());
    model.endStep(cache);
    if (options.listens) model.checkRemovals(removals.splice(0), cache.size());
    checkStats(cache, model, options);
  }
  assert.equal(audit(cache).claims, 0);
  assert(
    !(cache.memoryUsage().allocated > boundFor(options.maximumBytes)),
    'the memory is bounded',
  );
  await cache.close();
}

function checkStats(cache, model, { recordStats, listens, isBounded }) {
  const stats = cache.stats();
  for (const [name, count] of Object.entries(model.stats)) {
    assert.equal(stats[name], recordStats ? count : 0, name);
  }
  if (!recordStats || (isBounded && !listens)) return;
  assert.equal(stats.evictionCount, model.lost - (cache.size() - model.live.size));
}

test('random operations under any mix of options agree with a model', async () => {
  const [{ random }, { now }] = [Math, Date];
  onTestFinished(() => void ([Math.random, Date.now] = [random, now]));
  const agrees = agreesWithModel.bind(undefined, scratchPath());
  const steps = fc.array(anyStep, { maxLength: 80, size: 'max' });
  await fc.assert(fc.asyncProperty(anyOptions, steps, agrees), {
    seed: SEED,
    numRuns: RUNS,
  });
});
