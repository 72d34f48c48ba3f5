/**
 * The key of a memoized call is `[name, ...args]`. When these are a few primitives, a thread finds
 * its kept result by a hash of them, with no key made or encoded. Calls whose hashes collide only
 * take each other's place, so the hash need not be strong.
 */

export const NO_HASH = -1;

const MOST_ARGUMENTS = 8;
const LONGEST_ARGUMENT = 256;
const MULTIPLIER = 0x2c1b3c6d;
/** V8 has small integers of 31 bits at the least, which a `Map` finds fastest. */
const HASH_MASK = 2 ** 30 - 1;

const floatBits = new Int32Array(2);
const float = new Float64Array(floatBits.buffer);

/** A memoized function's name, hashed once. */
export class CallName {
  readonly hash: number;

  constructor(readonly text: string) {
    this.hash = hashText(text);
  }
}

export function hashText(text: string): number {
  return mixText(0, text);
}

/** The hash of a call whose arguments are `parts` from `first` on, or `NO_HASH`. */
export function hashCall(nameHash: number, parts: readonly unknown[], first: number): number {
  if (parts.length - first > MOST_ARGUMENTS) return NO_HASH;
  let hash = nameHash;
  for (let i = first; i < parts.length; i++) {
    const part = parts[i];
    if (typeof part === 'number')
      hash = (part | 0) === part ? mix(hash, part) : mixFloat(hash, part);
    else if (typeof part === 'string' && part.length <= LONGEST_ARGUMENT)
      hash = mixText(hash, part);
    else if (typeof part === 'boolean') hash = mix(hash, part ? -2 : -3);
    else if (part === null || part === undefined) hash = mix(hash, part === null ? -4 : -5);
    else return NO_HASH;
  }
  return hash & HASH_MASK;
}

/** The same hash, from the call's key. */
export function hashCallKey(key: unknown): number {
  const isCall = Array.isArray(key) && typeof key[0] === 'string';
  return isCall ? hashCall(hashText(key[0] as string), key, 1) : NO_HASH;
}

export function isKeyOfCall(
  key: readonly unknown[],
  name: CallName,
  args: readonly unknown[],
): boolean {
  if (key.length !== args.length + 1 || key[0] !== name.text) return false;
  for (let i = 0; i < args.length; i++) if (key[i + 1] !== args[i]) return false;
  return true;
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, MULTIPLIER);
  return product ^ (product >>> 15);
}

function mixFloat(hash: number, value: number): number {
  float[0] = value;
  return mix(mix(hash, floatBits[0]), floatBits[1]);
}

function mixText(start: number, text: string): number {
  let hash = mix(start, ~text.length);
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), MULTIPLIER);
  return mix(hash, 0);
}
