import { invalidOption } from '../../support/validation.js';
import { MAX_TIMER_MS } from '../../support/limits.js';
import { parseDuration } from '../../support/units.js';

export const DEFAULT_TIMEOUT_MS = 1000;

/** Refuses a misspelt option. Values are never quoted, since one may hold a password. */
export function checkOptionNames(owner: string, options: unknown, known: string[]): void {
  const usage = `${owner} takes { ${known.join(', ')} }`;
  if (typeof options !== 'object' || options === null) {
    throw invalidOption(`${usage}, but was given no such object.`);
  }
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined) {
    throw invalidOption(`${usage}, and has no option '${unknown}'.`);
  }
}

/** A duration that a timer will count. */
export function delayMsOf(
  name: string,
  value: number | string | undefined,
  defaultMs: number,
): number {
  const delayMs = value === undefined ? defaultMs : parseDuration(value, name);
  if (delayMs >= 1 && delayMs <= MAX_TIMER_MS) return delayMs;
  throw invalidOption(`${name} must be between 1 ms and 24 days.`);
}

export function ttlMsOf(ttl: number | string | undefined): number {
  const ttlMs = ttl === undefined ? Infinity : parseDuration(ttl, 'ttl');
  if (ttlMs > 0) return ttlMs;
  throw invalidOption(
    "A tier's ttl must be more than zero. Leave it out for entries that never expire.",
  );
}
