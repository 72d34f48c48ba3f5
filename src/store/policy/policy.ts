import type { Draft } from '../records.js';

/** The coldness of nothing: less than that of any entry. */
export const NO_ENTRY = -Infinity;
export const HOTTEST = 255;

/** A heat that falls by `stepsPerDoubling` each time that `coldness` doubles, from `atOne` at 1. */
export function heatFor(coldness: number, atOne: number, stepsPerDoubling: number): number {
  const heat = Math.round(atOne - stepsPerDoubling * Math.log2(coldness));
  return Math.min(Math.max(heat, 0), HOTTEST);
}

/**
 * Ranks the entries of one segment by coldness, a number that can be compared with those of the
 * cache's other segments. The coldest is the first to leave when the cache is over a limit.
 */
export interface Policy {
  /** The shared memory that the policy takes for each entry, beyond its row. */
  readonly bytesPerEntry: number;
  /** How many times colder another segment's entry must seem, to be worth taking its lock. */
  readonly tolerance: number;
  /** The coldness of the entry that `nominate` last returned on this thread. */
  readonly nomineeColdness: number;
  /** Records a hit. Takes no lock, so it must be harmless when it lands late. */
  touch(row: number): void;
  /** Starts the row's history of uses. Needs the lock. */
  start(row: number): void;
  /** Ranks a row that has been started. Needs the lock. */
  add(row: number): void;
  /** `remove`, `start` and `add` in one, for a row that a new key has taken over. Needs the lock. */
  restart(row: number): void;
  /** Notes what a row's new value is worth. Needs the lock. */
  appraise?(row: number, draft: Draft, bytes: number): void;
  /** Needs the lock. */
  remove(row: number): void;
  /**
   * The coldest entry but `sparedRow`, or 0. `arrivals` is how many entries the caller is about to
   * add. Needs the lock, and may commit.
   */
  nominate(sparedRow: number, arrivals: number): number;
  /** Called before a nominee is removed for its coldness. Needs the lock. */
  noteEviction?(row: number): void;
  /** A guess at the nominee's coldness that errs high, or `NO_ENTRY`. Takes no lock. */
  estimateColdest(): number;
  /** The coldness of any row that has been started. Takes no lock. */
  coldnessOf(row: number): number;
  /** How much an emptied cache would want the entry back: 0 to `HOTTEST`. Takes no lock. */
  heat(row: number): number;
  /** Checks its structures, and returns its rows. */
  audit(check: (holds: boolean, what: string) => void): number[];
}
