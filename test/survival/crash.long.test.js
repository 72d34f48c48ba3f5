/**
 * Stops a writer after each of its stores in turn.
 *
 * All that a dead thread leaves behind is shared memory. So a real thread runs each operation in an
 * instrumented copy of the package, takes an image of the cache after every store, and ends. Each
 * image then becomes a cache again, for the shipped code to recover: no `catch` or `finally` has
 * touched it, and its locks and claims name a thread that is really dead.
 */
import { once } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import { Worker } from 'node:worker_threads';
import { attach } from 'threadcache';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { audit } from '../support/audit.js';
import { scenarios, weigher } from './crash-scenarios.js';
import { develop } from './images.js';
import { instrumentedCopy } from './instrument.js';

const names = Object.keys(scenarios);
let copy;
let films;

async function runVictim(orders) {
  const workerData = { url: copy.url, ...orders };
  const victim = new Worker(new URL('./crash-victim.js', import.meta.url), { workerData });
  const [[result]] = await Promise.all([once(victim, 'message'), once(victim, 'exit')]);
  return result;
}

function revive({ handle, isWeighed }, image) {
  return attach(develop(handle, image), isWeighed ? { weigher } : {});
}

/** Recovers an image, checks that the cache is sound and still works, and returns its entries. */
function recover(film, image, key) {
  const cache = revive(film, image);
  try {
    const readFirst = cache.getIfPresent(key);
    cache.cleanUp();
    const entries = new Map(cache.asMap());
    const report = audit(cache);
    // A read must not see what recovery then takes back.
    expect(readFirst).toEqual(entries.get(key));
    expect([cache.size(), report.entries, report.claims]).toEqual([entries.size, entries.size, 0]);

    cache.invalidate(key);
    expect(cache.getSync(key, () => 'loaded afterwards')).toBe('loaded afterwards');
    cache.invalidateAll();
    expect(audit(cache)).toMatchObject({ entries: 0, claims: 0, weight: 0n, heapBytes: 0 });
    return entries;
  } finally {
    void cache.close();
  }
}

function recoverAll(film, images, key) {
  const states = images.map((image) => recover(film, image, key));
  gc();
  return states;
}

/** Each key goes from its old value to its new one at one store, and is never anything else. */
function expectAtomic(states, keys) {
  for (const key of keys) {
    const values = states.map((state) => state.get(key));
    const changes = values.filter((value, i) => i > 0 && !isDeepStrictEqual(value, values[i - 1]));
    expect(changes.length, `changes of key ${key}`).toBe(
      isDeepStrictEqual(values[0], values.at(-1)) ? 0 : 1,
    );
  }
}

function checkFilm(film, { key, evicts }) {
  const states = recoverAll(film, film.images, key);
  const [before] = states;
  expectAtomic(states, evicts ? [key] : new Set(states.flatMap((state) => [...state.keys()])));
  if (evicts) {
    // The victim leaves first, so a death may leave its place empty. It is the only one to leave.
    for (const state of states) {
      const kept = [...before].filter(([old, value]) => state.get(old) === value);
      expect(state.size).toBe(kept.length + (state.has(key) ? 1 : 0));
      expect(state.size).toBeLessThanOrEqual(before.size);
      expect(kept.length).toBeGreaterThanOrEqual(before.size - 1);
    }
  }
  return states;
}

/** The image with the most to undo, and the one just after that transaction has committed. */
function hardestImages(film) {
  const segmentOf = (image) => {
    const cache = revive(film, image);
    const { journal, lock } = internalsOf(cache).store.segments[0].arena;
    const facts = { image, notes: journal.words[0], isLocked: lock.isHeld() };
    void cache.close();
    return facts;
  };
  const facts = film.images.map(segmentOf);
  gc();
  const longest = facts.reduce((a, b) => (b.notes >= a.notes ? b : a));
  expect(longest.notes).toBeGreaterThan(0);
  const committed = facts.find((fact, i) => i > facts.indexOf(longest) && fact.notes === 0);
  expect(committed.isLocked).toBe(true);
  return [longest.image, committed.image];
}

beforeAll(async () => {
  copy = instrumentedCopy();
  films = await runVictim({ names });
});

afterAll(() => copy.remove());

describe('a death after any store leaves the operation whole or absent', () => {
  test.each(names)('%s', (name) => {
    const film = films[names.indexOf(name)];
    expect(film.images.length).toBeGreaterThan(10);
    checkFilm(film, scenarios[name]);
  });
});

test('a death after any store of a recovery changes nothing', async () => {
  const cases = [
    'a put into a hole',
    'a removal between two holes',
    'growth of the table and the heap',
    'claiming and settling a load',
  ].flatMap((name) => {
    const film = films[names.indexOf(name)];
    return hardestImages(film).map((image) => ({ film, image, key: scenarios[name].key }));
  });
  const recoveries = await runVictim({
    recoveries: cases.map(({ film: { handle, isWeighed }, image }) => ({
      handle,
      isWeighed,
      image,
    })),
  });
  for (const [i, { film, key }] of cases.entries()) {
    const [uninterrupted, ...interrupted] = recoverAll(film, recoveries[i], key);
    expect(interrupted.length).toBeGreaterThan(3);
    for (const state of interrupted) expect(state).toEqual(uninterrupted);
  }
});

test('the check fails when the writer keeps no journal', async () => {
  const name = 'the first put';
  const [film] = await runVictim({ names: [name], skipsJournal: true });
  expect(() => checkFilm(film, scenarios[name])).toThrow(/Broken invariant/);
});
