/**
 * An object with no place in the shape table carries its names. Turning those into property names
 * is most of the cost of reading it, so each thread keeps the lists that it has read lately, for
 * all of its caches together. A dictionary that is read often is then as quick as any other object.
 */
import { Shape } from './shape.js';
import type { TapeInput } from './tape-input.js';

const MOST_KEPT_BYTES = 8 * 2 ** 20;
/** Roughly what a list takes once it is compiled, erring high. */
const LIST_BYTES = 2048;
const NAME_BYTES = 160;
const CHARACTER_BYTES = 6;
/** When it is full, it starts afresh after turning this much away, so that it follows the reads. */
const REFUSED_BYTES_BEFORE_CLEARING = 64 * MOST_KEPT_BYTES;

interface KeptList {
  shape: Shape;
  joined: string;
}

const keptByHash = new Map<number, KeptList>();
let keptBytes = 0;
let refusedBytes = 0;

/** Reads inline names. */
export function inlineShape(input: TapeInput): Shape {
  // Small enough for V8 not to box it.
  const hash = input.int32() >> 2;
  const joined = input.text();
  const count = input.count();
  const kept = keptByHash.get(hash);
  if (kept?.joined === joined && skipLengths(input, count, kept.shape.names)) return kept.shape;
  const names = new Array<string>(count);
  for (let i = 0, at = 0; i < count; i++) names[i] = joined.substring(at, (at += input.count()));
  const isKept = !kept && admits(LIST_BYTES + count * NAME_BYTES + joined.length * CHARACTER_BYTES);
  const shape = new Shape(names, isKept);
  if (isKept) keptByHash.set(hash, { shape, joined });
  return shape;
}

/** Moves past the lengths, but only if they are those of `names`. */
function skipLengths(input: TapeInput, count: number, names: readonly string[]): boolean {
  const { at } = input;
  let same = 0;
  if (count === names.length) while (same < count && input.count() === names[same].length) same++;
  if (same < count) input.at = at;
  return same === count;
}

function admits(sizeBytes: number): boolean {
  if (sizeBytes > MOST_KEPT_BYTES / 2) return false;
  if (keptBytes + sizeBytes > MOST_KEPT_BYTES) {
    if ((refusedBytes += sizeBytes) < REFUSED_BYTES_BEFORE_CLEARING) return false;
    keptByHash.clear();
    keptBytes = refusedBytes = 0;
  }
  keptBytes += sizeBytes;
  return true;
}
