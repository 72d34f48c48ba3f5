/**
 * What the policies of a cache's segments have in common, so that they rank on one scale. Threads
 * write it under different locks and outside any journal, so all of it is hints: a lost store makes
 * a choice a little worse, and damages nothing.
 *
 *   line 0   TIME  (unused)  USES (2)
 *   line 1   WINDOW_SHARE (2)  TREND (2)  MEAN_LOAD_MS (2)  LOADS (2)
 *
 * TIME counts inserts, in steps of `TIME_STEP`. It wraps, so only ages are compared. USES counts
 * hits too, for LRU.
 */
import { LINE_BYTES, type Memory } from '../../memory/memory.js';
import type { StoreConfig } from '../store-config.js';

export const POLICY_CONTEXT_BYTES = 2 * LINE_BYTES;
/** Leaves the two low bits of a time free. */
export const TIME_SHIFT = 2;
export const TIME_STEP = 1 << TIME_SHIFT;

const TIME = 0;
const USES_BYTE = 8;
/** A time this far ahead is another thread's, not one from before the clock wrapped. */
const LONGEST_LEAD = 2 ** 26;

/** The indexes of `PolicyContext.tuning`. */
export const Tuning = { WINDOW_SHARE: 0, TREND: 1, MEAN_LOAD_MS: 2, LOADS: 3 } as const;

/** Up to this many entries, a write may refile them all, and so its choice is exact. */
const MOST_ENTRIES_SEARCHED_WHOLE = 16_384;
/** In a larger cache, it settles for the best that it has seen in this many steps. */
const STEPS_PER_WRITE = 512;

export class PolicyContext {
  /** 64 bits, since 32 would wrap within minutes. */
  readonly uses: BigInt64Array;
  readonly tuning: Float64Array;
  readonly segmentCount: number;
  /** The entries in the whole cache, when this thread last began to make room. */
  entryCount = 0;
  /** How many more entries this thread's write may pass over in its search for a victim. */
  stepsLeft = 0;
  private readonly words: Int32Array;

  constructor(
    memory: Memory,
    readonly config: StoreConfig,
  ) {
    const { control } = memory;
    const offset = memory.carve(POLICY_CONTEXT_BYTES);
    this.words = new Int32Array(control, offset, 1);
    this.uses = new BigInt64Array(control, offset + USES_BYTE, 1);
    this.tuning = new Float64Array(control, offset + LINE_BYTES, Object.keys(Tuning).length);
    this.segmentCount = config.segmentCount;
  }

  beginSearch(entryCount: number): void {
    this.entryCount = entryCount;
    // Twice the count, since both the deadlines and the policy may have to refile every entry.
    this.stepsLeft =
      STEPS_PER_WRITE + (entryCount <= MOST_ENTRIES_SEARCHED_WHOLE ? 2 * entryCount : 0);
  }

  /** The entries of an average segment. */
  entriesPerSegment(): number {
    return this.entryCount / this.segmentCount;
  }

  now(): number {
    return this.words[TIME];
  }

  /** Counts an insert, and returns the time before it, so that any later hit is younger. */
  tick(): number {
    const before = this.words[TIME];
    this.words[TIME] = before + TIME_STEP;
    return before;
  }

  /** The inserts since `time`. */
  ageOf(time: number): number {
    const age =
      (((this.words[TIME] - time + LONGEST_LEAD) | 0) >>> TIME_SHIFT) - LONGEST_LEAD / TIME_STEP;
    return age < 0 ? 0 : age;
  }
}
