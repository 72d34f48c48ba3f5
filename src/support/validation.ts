import { brief } from './brief.js';
import { CacheError } from './errors.js';

/** Up to here, sums of whole numbers are exact. */
export const LARGEST_COUNT = 2 ** 53;

/** The error for a bad option. `message` names it and gives the remedy. */
export function invalidOption(message: string, cause?: unknown): CacheError {
  return new CacheError('INVALID_OPTION', message, cause === undefined ? undefined : { cause });
}

/** Throws `INVALID_OPTION`, naming `what`, unless `value` is a function. */
export function requireFunction(value: unknown, what: string): void {
  if (typeof value !== 'function') {
    throw invalidOption(`${what} must be given a function, not ${brief(value)}.`);
  }
}

/** Throws `INVALID_OPTION`, naming `what`, unless `value` has all of `methods`. */
export function requireMethods(value: unknown, methods: readonly string[], what: string): void {
  if (hasMethods(value, methods)) return;
  const list = methods.map((method) => `${method}()`).join(' and ');
  throw invalidOption(`${what} must be given an object with ${list}, not ${brief(value)}.`);
}

/** Whether `value` has a function under each name in `methods`. */
export function hasMethods(value: unknown, methods: readonly string[]): boolean {
  const object = value as Record<string, unknown> | null | undefined;
  return methods.every((method) => typeof object?.[method] === 'function');
}

/** Returns `value` if it is a whole number from `least` to 2^53, or throws `INVALID_OPTION`. */
export function requireCount(value: unknown, what: string, least = 0): number {
  const isCount = typeof value === 'number' && Number.isInteger(value);
  // Adding zero turns -0 into 0.
  if (isCount && value >= least && value <= LARGEST_COUNT) return value + 0;
  throw invalidOption(`${what} must be a whole number from ${least} to 2^53, not ${brief(value)}.`);
}

/** Returns `value` if it is text that is not empty, or throws `INVALID_OPTION`. */
export function requireName(value: unknown, what: string): string {
  if (typeof value === 'string' && value !== '') return value;
  throw invalidOption(`${what} must be a name, such as 'users', not ${brief(value)}.`);
}

/** Throws `INVALID_OPTION` unless `options` is absent, or an object with no keys but `known`. */
export function requireOptions(options: unknown, known: readonly string[], what: string): void {
  if (options === undefined) return;
  const shape = `{ ${known.join(', ')} }`;
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalidOption(`The options of ${what} must be ${shape}, not ${brief(options)}.`);
  }
  for (const key of Object.keys(options)) {
    if (!known.includes(key)) {
      throw invalidOption(`${what} has no option ${brief(key)}. Its options are ${shape}.`);
    }
  }
}

/** A string is iterable too, but where a list is wanted it is surely a mistake. */
export function isIterableObject(value: unknown): value is Iterable<unknown> {
  return (
    typeof value === 'object' && !!value && Symbol.iterator in value && !(value instanceof String)
  );
}
