/**
 * The books are shared words against which reads are checked. For each key they hold the last version
 * begun, and a floor: the last one acknowledged or seen by any thread. A read must return a version
 * between the floor before it and the last begun after it.
 */
import { internalsOf } from '../../dist/cache/internals.js';

export const SEATS = 4;
export const Phase = { REST: 0, RUN: 1, FINISH: 2 };

const COMMON_WORDS = {
  phase: 1,
  operations: SEATS,
  isInOperation: SEATS,
  repairs: 1,
  loadersDied: 1,
};

/** Zeroed books: the common ones, and one of the given length for each name in `words`. */
export function newBooks(words) {
  const lengths = Object.entries({ ...COMMON_WORDS, ...words });
  const book = (length) => new Int32Array(new SharedArrayBuffer(4 * length));
  return Object.fromEntries(lengths.map(([name, length]) => [name, book(length)]));
}

export function raise(floors, index, to) {
  for (let floor; (floor = Atomics.load(floors, index)) < to;) {
    Atomics.compareExchange(floors, index, floor, to);
  }
}

export function assertBetween(floor, version, begun, what) {
  if (version >= floor && version <= begun) return;
  throw new Error(`${what} was read at version ${version}, outside ${floor} to ${begun}`);
}

/** Counts the locks that this thread takes from dead owners, but not those that an exception left. */
export function countRepairs(cache, books) {
  const { segments, controlArena, threads } = internalsOf(cache).store;
  for (const { lock } of [controlArena, ...segments.map((segment) => segment.arena)]) {
    let isOwnerDead = false;
    const { repair } = lock;
    lock.threads = {
      token: threads.token,
      isDead: (token) => (isOwnerDead = threads.isDead(token)),
    };
    lock.repair = () => {
      if (isOwnerDead) Atomics.add(books.repairs, 0, 1);
      isOwnerDead = false;
      repair();
    };
  }
}
