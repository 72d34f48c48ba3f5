/**
 * A beacon tells a dead thread from a slow one, with no help from either event loop.
 *
 * A thread parks many `Atomics.waitAsync` waiters on a word of its own. A prober wakes one. The
 * engine drops the waiters of a thread that has ended, so waking none means death, and waking one
 * means life, even if the thread is busy or blocked. Each probe spends a waiter, which a busy
 * thread cannot replace, so probes are rationed: the longer a thread has not re-armed, the wider
 * the gap. With that growth the supply outlasts any process.
 *
 *   word 0      1       2..3           4..5                 6..7
 *        PROBED ARMED   NEXT_PROBE_MS  UNANSWERED_SINCE_MS  STILL_SINCE_MS
 *
 * Only the thread's event loop sees that a waiter was spent, so a probe also tells whether that turns.
 */
import { monotonicMs } from '../support/clock.js';

export const BEACON_WORDS = 8;
const PROBED = 0;
const ARMED = 1;
const NEXT_PROBE_MS = 2;
const UNANSWERED_SINCE_MS = 4;
const STILL_SINCE_MS = 6;

const WAITERS = 512;
/** Left uncounted, for probers that were counted against the beacon's last user. */
const SPARE_WAITERS = 16;
/** A spent waiter is freed only by its thread's event loop, which may never turn again. */
const MOST_UNFREED_WAITERS = 16_384;
const SHORTEST_GAP_MS = 20;
const GAP_SHARE_OF_BUSY_TIME = 1 / 16;

/** An array of beacons, each named by the index of its first word. */
export class Beacons {
  /** This thread's beacon, if it has one. */
  private own: number | undefined;
  private unfreedWaiters = 0;

  constructor(
    private readonly words: Int32Array,
    private readonly floats: Float64Array,
  ) {}

  /** Takes an unused beacon for this thread. */
  light(beacon: number): void {
    Atomics.store(this.words, beacon + ARMED, -SPARE_WAITERS);
    this.floats[(beacon + NEXT_PROBE_MS) >> 1] = 0;
    this.floats[(beacon + STILL_SINCE_MS) >> 1] = 0;
    this.own = beacon;
    this.rearm(beacon);
  }

  /** Gives a beacon back. Waiters left on it would vouch for its next user, even after its death. */
  putOut(beacon: number): void {
    this.own = undefined;
    Atomics.notify(this.words, beacon + PROBED);
  }

  /** Replaces the waiters that probes have spent. Only the beacon's own thread may call this. */
  rearm(beacon: number): void {
    const { words, floats } = this;
    const missing = WAITERS - Atomics.load(words, beacon + ARMED);
    if (missing <= 0 || beacon !== this.own || this.unfreedWaiters > MOST_UNFREED_WAITERS) return;
    const onSpent = (): void => {
      this.unfreedWaiters--;
      if (beacon === this.own) floats[(beacon + STILL_SINCE_MS) >> 1] = 0;
      this.rearm(beacon);
    };
    for (let i = 0; i < missing; i++) {
      const waiter = Atomics.waitAsync(words, beacon + PROBED, 0);
      if (waiter.async) void waiter.value.then(onSpent);
      this.unfreedWaiters++;
    }
    // Counted only once they exist, so that the count never promises too many.
    Atomics.add(words, beacon + ARMED, missing);
    floats[(beacon + UNANSWERED_SINCE_MS) >> 1] = 0;
    const next = (beacon + NEXT_PROBE_MS) >> 1;
    floats[next] = Math.min(floats[next], monotonicMs() + SHORTEST_GAP_MS);
  }

  /** How long ago the thread was first probed, if its event loop has not turned since. Or 0. */
  stillForMs(beacon: number): number {
    const sinceMs = this.floats[(beacon + STILL_SINCE_MS) >> 1];
    return sinceMs === 0 ? 0 : monotonicMs() - sinceMs;
  }

  /** True only if the beacon's thread has ended. False also when it is too soon to ask again. */
  isOut(beacon: number): boolean {
    const { words, floats } = this;
    const nowMs = monotonicMs();
    if (nowMs < floats[(beacon + NEXT_PROBE_MS) >> 1]) return false;
    floats[(beacon + STILL_SINCE_MS) >> 1] ||= nowMs;
    const since = (beacon + UNANSWERED_SINCE_MS) >> 1;
    const busyMs = nowMs - (floats[since] ||= nowMs);
    floats[(beacon + NEXT_PROBE_MS) >> 1] =
      nowMs + Math.max(SHORTEST_GAP_MS, busyMs * GAP_SHARE_OF_BUSY_TIME);
    if (Atomics.sub(words, beacon + ARMED, 1) <= 0) {
      Atomics.add(words, beacon + ARMED, 1);
      return false;
    }
    return Atomics.notify(words, beacon + PROBED, 1) === 0;
  }
}
