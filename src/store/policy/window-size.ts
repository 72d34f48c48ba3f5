/**
 * The size of the adaptive policy's window, learned from ghosts. A miss on a key that one part has
 * only just evicted says that this part is too small, and moves the boundary a little.
 *
 * That is too slow when keys come back soon or never, and may find no evidence at all. So older
 * ghosts vote too, and while nearly all votes point one way, the boundary moves in long steps.
 */
import { type PolicyContext, Tuning } from './context.js';
import { type Ghost, Part } from './ghosts.js';

const FIRST_SHARE = 0.02;
const LEAST_SHARE = 0.005;
const GREATEST_SHARE = 0.9;
/** A ghost is fresh if its part has evicted less than this share of the capacity since. */
const FRESH_GHOST_SHARE = 0.05;
const SHORT_STEP_ENTRIES = 1.5;
const LONGEST_STEP_ENTRIES = 16;
/** The trend is the moving average of this many votes, each 1 for the window or -1 for main. */
const VOTES_IN_TREND = 256;
const LEAST_CLEAR_TREND = 0.8;
/** Long steps wait for the window to follow, so that one run of blocks cannot carry them far. */
const LONGEST_LEAD_SHARE = 0.02;

export class WindowSize {
  private readonly tuning: Float64Array;

  constructor(private readonly context: PolicyContext) {
    this.tuning = context.tuning;
  }

  /** The window's share of the cache. */
  share(): number {
    return this.tuning[Tuning.WINDOW_SHARE] || FIRST_SHARE;
  }

  /** The entries in each segment's window. */
  target(): number {
    return Math.max(1, Math.floor(this.share() * this.context.entriesPerSegment() + 0.5));
  }

  /** Takes in a key that has come back to a segment whose main evicts at about `victimAge`. */
  learn(ghost: Ghost, windowSize: number, victimAge: number): void {
    const { tuning, context } = this;
    const capacity = context.entriesPerSegment();
    if (ghost.laterEvictions >= capacity) return;
    const direction = ghost.part === Part.WINDOW ? 1 : -1;
    let entries = ghost.laterEvictions < capacity * FRESH_GHOST_SHARE ? SHORT_STEP_ENTRIES : 0;
    // No window would have kept a key of a long loop, or be worth more than a main that is in use.
    if (direction < 0 || context.ageOf(ghost.lastUsed) < Math.min(context.entryCount, victimAge)) {
      tuning[Tuning.TREND] += (direction - tuning[Tuning.TREND]) / VOTES_IN_TREND;
      const clarity =
        (direction * tuning[Tuning.TREND] - LEAST_CLEAR_TREND) / (1 - LEAST_CLEAR_TREND);
      const lead = direction * (this.target() - windowSize);
      if (clarity > 0 && lead < 2 + capacity * LONGEST_LEAD_SHARE) {
        entries += clarity * LONGEST_STEP_ENTRIES;
      }
    }
    const share = this.share() + (direction * entries) / context.entryCount;
    tuning[Tuning.WINDOW_SHARE] = Math.min(Math.max(share, LEAST_SHARE), GREATEST_SHARE);
  }
}
