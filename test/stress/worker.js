/** One thread of the stress run: random operations, each one checked, until it is ended. */
import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { parentPort, workerData } from 'node:worker_threads';
import { attach } from 'threadcache';
import * as world from './world.js';

const { COUNTERS, LEDGER_KEYS, LOADED_KEYS, Phase, SEATS, valueFor, versionOf } = world;
const OPERATIONS_PER_TURN = 24;

const { handles, books, seat, seed } = workerData;
const random = world.seededRandom(seed);
const pending = new Set();

// A thread with no loader sends its loads to the creator, and one with no listener its removals.
const options = {
  loader: random(4) === 0 ? undefined : world.loaderFor(books),
  removalListener: random(4) === 0 ? undefined : ({ key, value }) => void versionOf(key, value),
  onError: (error) => {
    if (error.code !== 'LOADER_DIED') parentPort.postMessage({ error });
  },
};
const ledger = attach(handles.ledger);
const bounded = [
  attach(handles.weighed, { ...options, weigher: world.weigher }),
  attach(handles.counted, options),
];
for (const cache of [ledger, ...bounded]) world.countRepairs(cache, books);

const anyBounded = () => bounded[random(2)];
/** Skewed, so that threads meet on the same keys. */
const loadedKey = () => random(1 + random(LOADED_KEYS));
const putKey = () => LOADED_KEYS + loadedKey();

function excuse(error) {
  if (error.code === 'LOADER_DIED') Atomics.add(books.loadersDied, 0, 1);
  else if (error.code !== 'WOULD_BLOCK') throw error;
}

function follow(promise) {
  const followed = promise.catch(excuse).then(() => pending.delete(followed));
  pending.add(followed);
}

function writeLedger() {
  const key = seat + SEATS * random(LEDGER_KEYS / SEATS);
  const version = Atomics.add(books.ledgerBegun, key, 1) + 1;
  if (world.isRemoval(key, version)) ledger.invalidate(key);
  else if (random(4) === 0) ledger.asMap().compute(key, () => valueFor(key, version));
  else ledger.put(key, valueFor(key, version), random(4) === 0 ? { ttl: '1d' } : undefined);
  world.raise(books.ledgerFloor, key, version);
}

function readLedger() {
  world.checkLedgerKey(ledger, books, random(LEDGER_KEYS));
}

function increment() {
  const counter = random(COUNTERS);
  Atomics.add(books.counterBegun, counter, 1);
  ledger.asMap().merge(['counter', counter], 1, (a, b) => a + b);
  Atomics.add(books.counterFloor, counter, 1);
  world.checkCounter(ledger, books, counter);
}

function get() {
  const key = loadedKey();
  const check = world.expectFresh(books, key);
  follow(anyBounded().get(key).then(check));
}

function getSync() {
  const key = loadedKey();
  const check = world.expectFresh(books, key);
  const load = () => valueFor(key, Atomics.load(books.sourceBegun, key));
  try {
    check(anyBounded().getSync(key, load));
  } catch (error) {
    excuse(error);
  }
}

function getAll() {
  const checks = new Map(
    [0, 1, 2].map(loadedKey).map((key) => [key, world.expectFresh(books, key)]),
  );
  const values = anyBounded().getAll(checks.keys());
  follow(values.then((found) => checks.forEach((check, key) => check(found.get(key)))));
}

function refresh() {
  follow(anyBounded().refresh(loadedKey()));
}

/** Once both caches have dropped the key, no load that began before may be seen again. */
function changeSource() {
  const key = loadedKey();
  const version = Atomics.add(books.sourceBegun, key, 1) + 1;
  for (const cache of bounded) cache.invalidate(key);
  world.raise(books.sourceFloor, key, version);
}

function put() {
  const key = putKey();
  anyBounded().put(key, valueFor(key, random(1e6)), random(2) ? { ttl: random(20) } : undefined);
}

function useMap() {
  const key = putKey();
  const method = ['get', 'putIfAbsent', 'replace', 'remove'][random(4)];
  const values = method === 'get' || method === 'remove' ? [] : [valueFor(key, random(1e6))];
  const map = anyBounded().asMap();
  const before = map[method](key, ...values);
  if (before !== undefined) versionOf(key, before);
}

function visitAll() {
  const cache = anyBounded();
  const choice = random(12);
  if (choice === 0) cache.invalidateAll();
  else if (choice === 1) for (const [key, value] of cache.asMap()) versionOf(key, value);
  else if (choice < 6) cache.cleanUp();
  else assert.ok(cache.size() >= 0);
}

const OPERATIONS = [
  [writeLedger, 20],
  [readLedger, 15],
  [increment, 5],
  [get, 10],
  [getSync, 10],
  [getAll, 2],
  [refresh, 3],
  [changeSource, 5],
  [put, 20],
  [useMap, 9],
  [visitAll, 1],
].flatMap(([operation, share]) => Array(share).fill(operation));

async function work() {
  parentPort.postMessage('ready');
  const keepAlive = setInterval(() => {}, 1000);
  for (let phase; (phase = Atomics.load(books.phase, 0)) !== Phase.FINISH;) {
    if (phase === Phase.REST) {
      await Atomics.waitAsync(books.phase, 0, phase).value;
      continue;
    }
    for (let i = 0; i < OPERATIONS_PER_TURN; i++) {
      OPERATIONS[random(OPERATIONS.length)]();
      Atomics.add(books.operations, seat, 1);
    }
    await nextTurn();
  }
  await Promise.all(pending);
  clearInterval(keepAlive);
  parentPort.postMessage('finished');
}

void work();
