import { brief } from '../support/brief.js';
import { monotonicMs } from '../support/clock.js';
import { CacheError } from '../support/errors.js';
import type { Ticker } from './types.js';

/** The time by which entries age: the user's ticker, or else the real clock. */
export class CacheClock {
  constructor(private readonly ticker: Ticker | undefined) {}

  now(): number {
    return this.ticker === undefined ? monotonicMs() : checkedTime(this.ticker.read());
  }
}

function checkedTime(timeMs: number): number {
  if (Number.isFinite(timeMs)) return timeMs;
  throw new CacheError(
    'INVALID_OPTION',
    `The ticker's read() returned ${brief(timeMs)}. Return a finite number of milliseconds.`,
  );
}
