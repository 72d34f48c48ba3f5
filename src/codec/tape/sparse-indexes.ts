/** Objects whose names are scattered numbers, such as counts by id. */
import { isIndex } from '../objects.js';

const LEAST_NAMES = 8;
/** Closer indexes go in an array, which is quick to fill one at a time. */
const LEAST_MEAN_GAP = 256;
/** The tape reads a longer one so much faster that it makes up for the name. */
const LONGEST_STRING = 256;
/** JSON takes more room than the tape, and must not bring a value to its limit. */
const MOST_JSON_CHARACTERS = 2 ** 22;

/** Indexes come first among an object's names, in ascending order, unless it is a proxy. */
export function areSparseIndexes(names: readonly string[]): boolean {
  if (names.length < LEAST_NAMES) return false;
  const last = names[names.length - 1];
  return isIndex(last) && Number(last) > names.length * LEAST_MEAN_GAP;
}

/** The JSON of these properties, if all are primitives that JSON brings back unchanged. */
export function flatJson(indexes: readonly string[], values: unknown[]): string | undefined {
  let json = '{';
  for (let i = 0; i < values.length; i++) {
    const text = primitiveJson(values[i]);
    if (text === undefined || !isIndex(indexes[i]) || json.length > MOST_JSON_CHARACTERS)
      return undefined;
    json += `${i === 0 ? '"' : ',"'}${indexes[i]}":${text}`;
  }
  return `${json}}`;
}

function primitiveJson(value: unknown): string | undefined {
  if (typeof value === 'string') {
    return value.length <= LONGEST_STRING ? JSON.stringify(value) : undefined;
  }
  const isNumber = Number.isFinite(value) && !Object.is(value, -0);
  return isNumber || typeof value === 'boolean' || value === null ? String(value) : undefined;
}
