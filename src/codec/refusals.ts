import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { MAX_ENTRY_BYTES, MAX_NESTING } from '../support/limits.js';
import { isIndex } from './objects.js';

export type Subject = 'key' | 'value';

/** One step into a key or a value: a property, an index, a Map's key, or text to show as it is. */
export type Step = string | number | { mapKey: unknown } | { text: string };

/** The step from an instance to what its class's encode returned. */
export const ENCODED: Step = { text: '.<encoded>' };

const IDENTIFIER = /^[A-Za-z_$][\w$]{0,79}$/;
const STEPS_SHOWN_AT_EACH_END = 6;

/** A path as a programmer would write it, such as `value.users[3].save`. */
function formatPath(subject: Subject, path: readonly Step[]): string {
  const steps = path.map(formatStep);
  const hidden = steps.length - 2 * STEPS_SHOWN_AT_EACH_END;
  if (hidden > 1) steps.splice(STEPS_SHOWN_AT_EACH_END, hidden, `[...${hidden} more]`);
  return subject + steps.join('');
}

function formatStep(step: Step): string {
  if (typeof step === 'object') return 'text' in step ? step.text : `.get(${brief(step.mapKey)})`;
  if (typeof step === 'number' || isIndex(step)) return `[${step}]`;
  return IDENTIFIER.test(step) ? `.${step}` : `[${brief(step)}]`;
}

/** The error for the part at `path`. `problem` continues a sentence that starts with the path. */
export function invalid(
  subject: Subject,
  path: readonly Step[],
  problem: string,
  remedy: string,
): CacheError {
  return new CacheError(
    subject === 'key' ? 'INVALID_KEY' : 'INVALID_VALUE',
    `Invalid ${subject}: ${formatPath(subject, path)} ${problem}. ${remedy}.`,
  );
}

/** How to register a class with an `encode`. */
export function encodedClassAdvice(name: string | undefined): string {
  const label = name !== undefined && IDENTIFIER.test(name) ? name : 'Name';
  const advice = `classes({ ${label}: { class: ${label}, encode, decode } })`;
  return isImportable(name) ? advice : `${advice}, where ${label} is the instance's constructor`;
}

/** Whether a program is likely to know a class by this name. One letter or two is a minifier's. */
export function isImportable(name: string | undefined): name is string {
  return name !== undefined && name.length > 2 && IDENTIFIER.test(name);
}

export function tooLarge(subject: Subject): CacheError {
  const remedy = subject === 'key' ? 'Use a hash of it as the key' : 'Split it over several keys';
  return new CacheError(
    'LIMIT_EXCEEDED',
    `The ${subject} is too large: a key and its value may take ${MAX_ENTRY_BYTES / 2 ** 20} MiB together. ${remedy}.`,
  );
}

export function tooDeep(subject: Subject, path: readonly Step[]): CacheError {
  return new CacheError(
    'LIMIT_EXCEEDED',
    `The ${subject} is nested more than ${MAX_NESTING} levels deep, at ${formatPath(subject, path)}. Flatten it.`,
  );
}

/** For bytes that this version did not write, which only a remote tier can supply. */
export function unreadable(subject: Subject, cause?: unknown): CacheError {
  return new CacheError(
    'CONFIG_MISMATCH',
    `A stored ${subject} is damaged or in an unknown format. Give everything that shares the cache the same codec and version of threadcache, or invalidate the entry.`,
    cause === undefined ? undefined : { cause },
  );
}

export function detached(subject: Subject, path: readonly Step[]): CacheError {
  return invalid(subject, path, 'has lost its bytes to a transfer', 'Use the cache before that');
}

export function tooManyParts(most: number): CacheError {
  return new CacheError(
    'LIMIT_EXCEEDED',
    `The value holds more than ${most} objects or property names. Split it over several keys.`,
  );
}
