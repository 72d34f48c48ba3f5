import { isIndex } from '../objects.js';

/** An array with fewer than one item in this many places is walked by its items, not its length. */
const PLACES_PER_ITEM = 16;
const SHORTEST_SPARSE_ARRAY = 1024;

/** The indices of the items of an array that is nearly all holes, in order. Otherwise nothing. */
export function sparseIndices(array: readonly unknown[], itemCount?: number): number[] | undefined {
  if (array.length < SHORTEST_SPARSE_ARRAY) return undefined;
  if ((itemCount ?? Object.values(array).length) * PLACES_PER_ITEM > array.length) return undefined;
  return Object.getOwnPropertyNames(array)
    .filter(isIndex)
    .map(Number)
    .sort((a, b) => a - b);
}
