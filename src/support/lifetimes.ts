import { parseDuration } from './units.js';

/** The lifetime that `expireAfter` returned. A negative one ended that long ago. */
export function parseLifetime(result: unknown): number {
  if (typeof result === 'number' && result < 0) return Math.max(result, Number.MIN_SAFE_INTEGER);
  return parseDuration(result, 'The result of expireAfter');
}

/** The share of its times that one write keeps under `jitter`. Never 0, so "never" stays never. */
export function drawTimeShare(jitter: number): number {
  return jitter === 0 ? 1 : 1 - jitter * Math.random();
}
