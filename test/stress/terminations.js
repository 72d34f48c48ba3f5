/**
 * Terminates threads in the middle of mixed operations. A round builds a new cache, so that growth is
 * interrupted too. One thread lives through the round, and at its end every thread must finish all
 * its calls, so that a hang cannot hide behind a termination.
 *
 * Starting a thread costs far more than ending one, so the others rest while it starts.
 */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { internalsOf } from '../../dist/cache/internals.js';
import { boundFor } from '../memory/sizes.js';
import { audit } from '../support/audit.js';
import { countRepairs, newBooks, Phase, SEATS } from './books.js';
import { Precompiled } from './precompile.js';
import { seededRandom } from './values.js';
import { startWatchdog } from './watchdog.js';
import { WORKLOADS } from './workloads/index.js';

const TERMINATIONS_PER_ROUND = 150;
/** The rounds lengthen by this, so that a short run too sees every workload. */
const TERMINATIONS_IN_FIRST_ROUND = 6;
const LONGEST_LIFE_MS = 4;
const BURSTS_PER_AUDIT = 4;
/** Under the second, tables that tiny entries have filled leave too few pages for the limit. */
const BYTE_LIMITS = [256 * 1024, 2 * 2 ** 20];
/** A cache with no `maximumBytes` holds about 7 times the round's limit. */
const MOST_UNBUDGETED_LIMITS = 32;

function fail(error) {
  console.error('FAILED:', error);
  process.exit(1);
}

function cpuMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

class Round {
  workers = [];
  deathsInOperations = 0;

  constructor(workload, program, random) {
    this.program = program;
    this.random = random;
    this.books = newBooks(WORKLOADS[workload].BOOKS);
    const limitBytes = BYTE_LIMITS[random(BYTE_LIMITS.length)];
    const seed = random(2 ** 31);
    this.plan = { workload, seed, name: `stress ${seed}`, limitBytes, books: this.books };
    this.cache = WORKLOADS[workload].build(this.plan, fail);
    countRepairs(this.cache, this.books);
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
    const exits = [];
    const terminate = async (seat) => {
      while (Atomics.load(books.operations, seat) === before[seat]) await sleep(1);
      await sleep(random(WORKLOADS[this.plan.workload].LONGEST_LIFE_MS ?? LONGEST_LIFE_MS));
      exits.push(workers[seat].terminate());
      workers[seat] = undefined;
    };
    const seats = Array.from({ length: count }, (_, i) => 1 + ((first + i) % (SEATS - 1)));
    await Promise.all(seats.map(terminate));
    this.enter(Phase.REST);
    await Promise.all(exits);
    for (const seat of seats)
      this.deathsInOperations += Atomics.exchange(books.isInOperation, seat, 0);
    if (random(BURSTS_PER_AUDIT) === 0) audit(this.cache);
    this.checkMemory();
  }

  get maximumBytes() {
    return internalsOf(this.cache).store.config.maximumBytes;
  }

  checkMemory() {
    const { allocated } = this.cache.memoryUsage();
    const most = Math.min(
      boundFor(this.maximumBytes ?? Infinity),
      MOST_UNBUDGETED_LIMITS * this.plan.limitBytes,
    );
    assert.ok(allocated <= most, `The cache holds ${allocated} bytes, over ${most}`);
  }

  /** Lets the threads finish their calls, and checks all that is left. */
  async finish() {
    const { cache, plan } = this;
    const exits = this.workers.filter(Boolean).map(async (worker) => {
      const { code } = await new Promise((resolve) => worker.once('message', resolve));
      if (code) this.program.adopt(code);
      await worker.terminate();
    });
    this.enter(Phase.FINISH);
    await Promise.all(exits);
    cache.cleanUp();
    await WORKLOADS[plan.workload].check(cache, plan);
    assert.ok(cache.memoryUsage().used <= (this.maximumBytes ?? Infinity));
    this.checkMemory();
    await checkNothingLeaked(cache);
  }

  start(seat) {
    const data = { handle: this.cache.handle(), plan: this.plan, seat, seed: this.random(2 ** 31) };
    const worker = (this.workers[seat] = this.program.start(data));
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
export async function runTerminations({ seconds, terminations, seed, workloads }) {
  // Baseline code costs a tenth of a thread's life, and is ready only as it ends.
  setFlagsFromString('--no-sparkplug');
  const noteProgress = startWatchdog();
  const program = new Precompiled(new URL('worker.js', import.meta.url));
  const random = seededRandom(seed);
  const startedAtMs = performance.now();
  const elapsedSeconds = () => (performance.now() - startedAtMs) / 1000;
  const totals = { terminations: 0, inOperations: 0, operations: 0, repairs: 0, loadersDied: 0 };
  const isOver = () => totals.terminations >= terminations || elapsedSeconds() >= seconds;
  const summary = () =>
    `${totals.terminations} terminations (${totals.inOperations} inside an operation), ` +
    `${totals.operations} operations, ${totals.repairs} locks taken from dead threads, ` +
    `${totals.loadersDied} LOADER_DIED, ${Math.round(process.memoryUsage.rss() / 2 ** 20)} MiB resident, ` +
    `${elapsedSeconds().toFixed(0)} s, ${(cpuMs() / totals.terminations).toFixed(0)} ms of CPU each`;
  let rounds = 0;
  do {
    const round = new Round(workloads[rounds++ % workloads.length], program, random);
    const { workload, limitBytes } = round.plan;
    console.log(`Round ${rounds}: ${workload}, values up to ${limitBytes / 4} bytes`);
    const length = Math.min(rounds * TERMINATIONS_IN_FIRST_ROUND, TERMINATIONS_PER_ROUND);
    const end = Math.min(totals.terminations + length, terminations);
    do {
      const count = Math.min(SEATS - 1 - Number(random(4) === 0), end - totals.terminations);
      await round.burst(count);
      totals.terminations += count;
      noteProgress();
    } while (totals.terminations < end && !isOver());
    await round.finish();
    totals.inOperations += round.deathsInOperations;
    for (const name of ['operations', 'repairs', 'loadersDied']) {
      totals[name] += round.books[name].reduce((sum, count) => sum + count);
    }
    console.log(`  ${summary()}`);
  } while (!isOver());
  console.log(`Passed with seed ${seed} on Node ${process.versions.node}: ${summary()}`);
}
