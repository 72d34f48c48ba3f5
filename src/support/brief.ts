import { inspect, types } from 'node:util';

const LONGEST = 80;
const DEPTH = 2;
const MOST_ITEMS = 8;
/** More than fit in the line. */
const MOST_PARTS = LONGEST / 2;
const LARGEST_SHOWN_BIGINT = 2n ** 4096n;

/** What an error says, ready to go inside a sentence. */
export function reasonOf(error: unknown): string {
  return error instanceof Error ? error.message.replace(/\.$/, '') : brief(error);
}

/** A user's key, value or argument on one short line, for an error message. */
export function brief(value: unknown): string {
  const text = inspect(clipped(value, 0, { partsLeft: MOST_PARTS }), {
    depth: DEPTH,
    breakLength: Infinity,
    compact: true,
    maxArrayLength: MOST_ITEMS,
    maxStringLength: LONGEST,
    customInspect: false,
  }).split('\n', 1)[0];
  return text.length > LONGEST ? `${text.slice(0, LONGEST)}...` : text;
}

/**
 * `value`, or if it is too wide for the line, a copy of its start. `inspect` formats every property
 * of an object each time that it meets it, which for a small key can be millions of times.
 */
function clipped(value: unknown, depth: number, budget: { partsLeft: number }): unknown {
  if (
    typeof value === 'bigint' &&
    (value > LARGEST_SHOWN_BIGINT || value < -LARGEST_SHOWN_BIGINT)
  ) {
    return '<a long bigint>';
  }
  if (typeof value !== 'object' || value === null || depth > DEPTH || types.isProxy(value))
    return value;
  const isArray = Array.isArray(value);
  if (!isArray && Object.prototype.toString.call(value) !== '[object Object]') return value;
  const names = isArray
    ? Object.keys(Array.prototype.slice.call(value, 0, MOST_ITEMS))
    : Object.keys(value);
  const prototype = Object.getPrototypeOf(value) as object | null;
  const copy = isArray ? new Array<unknown>(value.length) : (Object.create(prototype) as object);
  let isClipped = false;
  for (const name of names) {
    if (budget.partsLeft-- <= 0) return copy;
    const property = Object.getOwnPropertyDescriptor(value, name) ?? {};
    const part = clipped(property.value, depth + 1, budget);
    if (!Object.is(part, property.value)) [isClipped, property.value] = [true, part];
    Object.defineProperty(copy, name, property);
  }
  return isClipped ? copy : value;
}
