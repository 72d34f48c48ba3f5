/** Evicts from one segment, if it has an entry that is cold enough. `Eviction` chooses the segment. */
import type { Arena } from '../memory/arena.js';
import type { Entries } from './entries.js';
import type { PolicyContext } from './policy/context.js';
import { NO_ENTRY, type Policy } from './policy/policy.js';
import type { Draft } from './records.js';
import type { Cause } from './removal.js';

/** How many entries of weight 0 are compared for each eviction. */
const WEIGHTLESS_SAMPLES = 16;

export class Evictor {
  /** The coldness of the entry that `nominate` last returned. */
  coldness = NO_ENTRY;

  constructor(
    readonly arena: Arena,
    readonly entries: Entries,
    readonly policy: Policy,
    private readonly context: PolicyContext,
  ) {}

  /** A guess at what `nominate` would find, which errs high. Takes no lock. */
  estimateColdest(includesWeightless: boolean): number {
    if (includesWeightless && this.entries.weightless.size() > 0) return Infinity;
    this.arena.catchUp();
    return this.policy.estimateColdest();
  }

  /** The coldest entry but `sparedRow`, or 0. Needs the lock, and may commit. */
  nominate(includesWeightless: boolean, sparedRow: number, arrivals: number): number {
    const row = this.policy.nominate(sparedRow, arrivals);
    this.coldness = this.policy.nomineeColdness;
    return includesWeightless ? this.orColderWeightless(row, sparedRow) : row;
  }

  /** Removes a nominee, or leaves it for `successor` to displace. Needs the lock, and commits. */
  evict(row: number, cause: Cause, nowMs: number, successor?: Draft): void {
    const { entries } = this;
    if (!entries.weightless.has(row)) this.policy.noteEviction?.(row);
    // The search for expired entries may have run out of steps.
    const actualCause = entries.causeFor(row, cause, nowMs);
    if (successor && entries.offerVictim(row, actualCause, successor)) return;
    entries.remove(row, actualCause);
  }

  /** Whether a deadline is due, and the write has steps left to look at it. Takes no lock. */
  mayFindExpired(nowMs: number): boolean {
    return this.entries.deadlines.firstPriority() <= nowMs && this.context.stepsLeft > 0;
  }

  /** Removes one expired entry, stale or not, and says whether it found one. Needs the lock. */
  evictExpired(nowMs: number): boolean {
    for (; this.mayFindExpired(nowMs); this.context.stepsLeft--) {
      if (this.entries.expireFirst(nowMs)) return true;
    }
    return false;
  }

  private orColderWeightless(nominee: number, sparedRow: number): number {
    const { weightless } = this.entries;
    let coldest = nominee;
    let row = weightless.head();
    for (let left = Math.min(weightless.size(), WEIGHTLESS_SAMPLES); left > 0; left--) {
      const coldness = row === sparedRow ? NO_ENTRY : this.policy.coldnessOf(row);
      if (coldness > this.coldness) [coldest, this.coldness] = [row, coldness];
      row = weightless.after(row);
    }
    weightless.rotateTo(row);
    return coldest;
  }
}
