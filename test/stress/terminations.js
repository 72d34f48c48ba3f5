/**
 * Terminates threads in the middle of mixed operations. A round builds new caches, so that growth is
 * interrupted too. One thread lives through the round, and at its end every thread must finish all
 * its calls, so that a hang cannot hide behind a termination.
 *
 * Starting a thread costs far more than ending one, so the others rest while it starts.
 */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { CacheBuilder } from 'threadcache';
import { audit } from '../support/audit.js';
import { precompile } from './precompile.js';
import { startWatchdog } from './watchdog.js';
import * as world from './world.js';

const { Phase, SEATS } = world;
const TERMINATIONS_PER_ROUND = 60;
const LONGEST_LIFE_MS = 12;
const MAXIMUM_WEIGHT = 1024;
const MAXIMUM_BYTES = 256 * 1024;
const MAXIMUM_SIZE = 256;
/** A round's caches hold well under a megabyte each. */
const MOST_ALLOCATED_BYTES = 8 * 2 ** 20;

function fail(error) {
  console.error('FAILED:', error);
  process.exit(1);
}

function buildCaches(books, random) {
  const any = CacheBuilder.newBuilder().concurrencyLevel(2 ** random(3));
  const maybeFrozen = (builder) => (random(2) ? builder.frozenValues() : builder);
  const loading = (builder) =>
    maybeFrozen(builder)
      .evictionPolicy(random(2) ? 'lru' : 'adaptive')
      .recordStats()
      .removalListener(({ key, value }) => void world.versionOf(key, value))
      .onError((error) => error.code === 'LOADER_DIED' || fail(error))
      .build(world.loaderFor(books));
  const weighed = any.maximumWeight(MAXIMUM_WEIGHT).weigher(world.weigher);
  return {
    ledger: maybeFrozen(any).build(),
    weighed: loading(weighed.maximumBytes(MAXIMUM_BYTES).expireAfterWrite(400)),
    counted: loading(any.maximumSize(MAXIMUM_SIZE).refreshAfterWrite(50)),
  };
}

class Round {
  books = world.newBooks();
  workers = [];

  constructor(startWorker, random) {
    this.startWorker = startWorker;
    this.random = random;
    this.caches = buildCaches(this.books, random);
    for (const cache of Object.values(this.caches)) world.countRepairs(cache, this.books);
  }

  /** Fills the empty seats, lets all threads run, and terminates `count` of them. */
  async burst(count) {
    const { books, random, workers } = this;
    await Promise.all(
      Array.from({ length: SEATS }, (_, seat) => workers[seat] ?? this.start(seat)),
    );
    const before = books.operations.slice();
    const first = random(SEATS - 1);
    this.enter(Phase.RUN);
    const terminate = async (seat) => {
      while (Atomics.load(books.operations, seat) === before[seat]) await sleep(1);
      await sleep(random(LONGEST_LIFE_MS));
      await workers[seat].terminate();
      workers[seat] = undefined;
    };
    const seats = Array.from({ length: count }, (_, i) => 1 + ((first + i) % (SEATS - 1)));
    await Promise.all(seats.map(terminate));
    this.enter(Phase.REST);
    audit(Object.values(this.caches)[random(3)]);
  }

  /** Lets the threads finish their calls, and checks all that is left. */
  async finish() {
    const { books, caches } = this;
    const exits = this.workers.filter(Boolean).map(async (worker) => {
      await new Promise((resolve) => worker.once('message', resolve));
      await worker.terminate();
    });
    this.enter(Phase.FINISH);
    await Promise.all(exits);
    for (let key = 0; key < world.LEDGER_KEYS; key++)
      world.checkLedgerKey(caches.ledger, books, key);
    for (let i = 0; i < world.COUNTERS; i++) world.checkCounter(caches.ledger, books, i);
    assert.ok(caches.counted.size() <= MAXIMUM_SIZE);
    assert.ok(caches.weighed.memoryUsage().used <= MAXIMUM_BYTES);
    assert.ok(audit(caches.weighed).weight <= MAXIMUM_WEIGHT);
    for (const cache of Object.values(caches)) await checkNothingLeaked(cache);
  }

  start(seat) {
    const { books } = this;
    const entries = Object.entries(this.caches).map(([name, cache]) => [name, cache.handle()]);
    const handles = Object.fromEntries(entries);
    const workerData = { handles, books, seat, seed: this.random(2 ** 31) };
    const worker = (this.workers[seat] = this.startWorker(workerData));
    worker.on('error', fail).on('message', ({ error }) => error && fail(error));
    return new Promise((resolve) => worker.once('message', resolve));
  }

  enter(phase) {
    Atomics.store(this.books.phase, 0, phase);
    Atomics.notify(this.books.phase, 0);
  }
}

async function checkNothingLeaked(cache) {
  assert.equal(cache.size(), audit(cache).entries);
  assert.ok(cache.memoryUsage().allocated <= MOST_ALLOCATED_BYTES);
  // The last deaths take a moment to be seen, and the last mail to be read.
  for (let tries = 0; tries < 500; tries++) {
    cache.invalidateAll();
    cache.cleanUp();
    const { claims, mail } = audit(cache);
    if (claims + mail === 0) break;
    await sleep(10);
  }
  cache.invalidateAll();
  assert.deepEqual(audit(cache), { entries: 0, claims: 0, weight: 0n, heapBytes: 0, mail: 0 });
  assert.equal(cache.memoryUsage().used, 0);
  await cache.close();
}

/** Runs until either limit is reached. Exits with a failure as soon as any check fails. */
export async function runTerminations({ seconds, terminations, seed }) {
  const noteProgress = startWatchdog();
  const startWorker = precompile(new URL('worker.js', import.meta.url));
  const random = world.seededRandom(seed);
  const startedAtMs = performance.now();
  const elapsedSeconds = () => (performance.now() - startedAtMs) / 1000;
  const totals = { terminations: 0, operations: 0, repairs: 0, loadersDied: 0 };
  const isOver = () => totals.terminations >= terminations || elapsedSeconds() >= seconds;
  const summary = () =>
    `${totals.terminations} terminations, ${totals.operations} operations, ` +
    `${totals.repairs} locks taken from dead threads, ${totals.loadersDied} LOADER_DIED, ` +
    `${Math.round(process.memoryUsage.rss() / 2 ** 20)} MiB resident, ${elapsedSeconds().toFixed(0)} s`;
  do {
    const round = new Round(startWorker, random);
    const end = Math.min(totals.terminations + TERMINATIONS_PER_ROUND, terminations);
    do {
      const count = Math.min(1 + random(SEATS - 1), end - totals.terminations);
      await round.burst(count);
      totals.terminations += count;
      noteProgress();
    } while (totals.terminations < end && !isOver());
    await round.finish();
    for (const name of ['operations', 'repairs', 'loadersDied']) {
      totals[name] += round.books[name].reduce((sum, count) => sum + count);
    }
    console.log(summary());
  } while (!isOver());
  console.log(`Passed with seed ${seed}: ${summary()}`);
}
