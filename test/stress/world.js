/**
 * What the stress run's threads share: three caches, and the books against which reads are checked.
 *
 * Every value is a function of its key and a version, so a torn or misplaced one is recognised. For
 * each key the books hold the last version begun, and a floor: the last one acknowledged or seen by
 * any thread. A read must return a version between the floor before it and the last begun after it.
 */
import assert from 'node:assert/strict';
import { internalsOf } from '../../dist/cache/internals.js';

export const SEATS = 4;
/** Of the ledger, which is unbounded. Key `k` is written only by the thread in seat `k % SEATS`. */
export const LEDGER_KEYS = 512;
export const COUNTERS = 4;
/** Of the two bounded caches. Keys from here up are put, and those below are loaded. */
export const LOADED_KEYS = 400;

export const Phase = { REST: 0, RUN: 1, FINISH: 2 };

const BOOK_WORDS = {
  phase: 1,
  operations: SEATS,
  repairs: 1,
  loadersDied: 1,
  ledgerBegun: LEDGER_KEYS,
  ledgerFloor: LEDGER_KEYS,
  counterBegun: COUNTERS,
  counterFloor: COUNTERS,
  sourceBegun: LOADED_KEYS,
  sourceFloor: LOADED_KEYS,
};

export function newBooks() {
  const book = (words) => new Int32Array(new SharedArrayBuffer(4 * words));
  return Object.fromEntries(Object.entries(BOOK_WORDS).map(([name, words]) => [name, book(words)]));
}

function mix(a, b) {
  let bits = Math.imul(a ^ (a >>> 15), 0x2c1b3c6d) + Math.imul(b, 0x9e3779b1);
  bits = Math.imul(bits ^ (bits >>> 16), 0x297a2d39);
  return (bits ^ (bits >>> 15)) >>> 0;
}

/** A function that returns whole numbers below its argument, the same ones for the same seed. */
export function seededRandom(seed) {
  let count = 0;
  return (limit) => mix(seed, ++count) % limit;
}

/** Mostly small, and sometimes large enough to need compaction. */
export function valueFor(key, version) {
  const bits = mix(key, version);
  const text = `${key}:${version};`.repeat(1 + (bits % 16 === 0 ? bits % 700 : bits % 9));
  return bits & 64 ? text : { version, text, [`field${bits % 5}`]: key };
}

/** The version of a whole value of this key. Throws on anything else. */
export function versionOf(key, value) {
  const version = typeof value === 'string' ? Number(/:(\d+);/.exec(value)?.[1]) : value.version;
  assert.deepEqual(value, valueFor(key, version));
  return version;
}

/** Whether this version of a ledger key is an invalidation. */
export function isRemoval(key, version) {
  return version === 0 || mix(version, key) % 5 === 0;
}

export function raise(floors, index, to) {
  for (let floor; (floor = Atomics.load(floors, index)) < to;) {
    Atomics.compareExchange(floors, index, floor, to);
  }
}

function assertBetween(floor, version, begun, what) {
  if (version >= floor && version <= begun) return;
  assert.fail(`${what} was read at version ${version}, outside ${floor} to ${begun}`);
}

export function checkLedgerKey(ledger, books, key) {
  const floor = Atomics.load(books.ledgerFloor, key);
  const value = ledger.getIfPresent(key);
  const begun = Atomics.load(books.ledgerBegun, key);
  let version = floor;
  if (value !== undefined) version = versionOf(key, value);
  else while (!isRemoval(key, version)) version++;
  assertBetween(floor, version, begun, `Ledger key ${key}`);
  raise(books.ledgerFloor, key, version);
}

export function checkCounter(ledger, books, counter) {
  const floor = Atomics.load(books.counterFloor, counter);
  const count = ledger.getIfPresent(['counter', counter]) ?? 0;
  assertBetween(floor, count, Atomics.load(books.counterBegun, counter), `Counter ${counter}`);
}

/** Returns the check for a read of a loaded key that starts now. */
export function expectFresh(books, key) {
  const floor = Atomics.load(books.sourceFloor, key);
  return (value) => {
    const begun = Atomics.load(books.sourceBegun, key);
    assertBetween(floor, versionOf(key, value), begun, `Loaded key ${key}`);
  };
}

export function weigher(key, value) {
  return key % 31 === 0 ? 0 : 1 + ((value.text ?? value).length % 7);
}

/** A quarter of the loads take a turn of the event loop. */
export function loaderFor(books) {
  return (key) => {
    const value = valueFor(key, key < LOADED_KEYS ? Atomics.load(books.sourceBegun, key) : 0);
    return key % 4 === 0 ? new Promise((resolve) => setImmediate(resolve, value)) : value;
  };
}

/** Counts each time that this thread takes one of the cache's locks from a dead owner. */
export function countRepairs(cache, books) {
  const { segments, office } = internalsOf(cache).store;
  for (const { journal } of [office, ...segments.map((segment) => segment.arena)]) {
    const rollBack = journal.rollBack.bind(journal);
    journal.rollBack = (regions) => {
      Atomics.add(books.repairs, 0, 1);
      rollBack(regions);
    };
  }
}
