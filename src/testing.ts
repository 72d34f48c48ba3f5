import { invalidOption } from './support/validation.js';
import type { Ticker } from './cache/types.js';
import { type Duration, parseDuration } from './support/units.js';
import { adoptFakeClock, FakeClock, fakeClockOf } from './threads/fake-clock.js';

/**
 * A clock that moves only when told to, starting at zero. A cache built with
 * `ticker(new FakeTicker())` reads that same time in every thread.
 */
export class FakeTicker implements Ticker {
  constructor() {
    adoptFakeClock(this, new FakeClock());
  }

  /** The time, in milliseconds. */
  read(): number {
    return fakeClockOf(this)!.read();
  }

  /** Moves the time forward, for every thread. */
  advance(duration: Duration): this;
  advance(duration: Duration, unit?: unknown): this {
    const ms = parseDuration(duration, 'The argument of advance');
    if (ms === Infinity || unit !== undefined) {
      throw invalidOption("advance takes one finite duration, such as advance('10m').");
    }
    fakeClockOf(this)!.advance(ms);
    return this;
  }
}
