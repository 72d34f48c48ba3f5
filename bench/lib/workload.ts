// The keys, values and request sequences that the sections share. All are seeded, and all are made
// before the clock starts.

const ZIPF_EXPONENT = 0.99;
const SEQUENCE_LENGTH = 2 ** 20;

/** A repeatable source of numbers in [0, 1): a 32-bit counter put through an integer hash. */
export function seededRandom(seed: number): () => number {
  let counter = Math.imul(seed, 0x2545f491);
  return () => {
    counter = (counter + 0x9e3779b9) | 0;
    let bits = Math.imul(counter ^ (counter >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    return ((bits ^ (bits >>> 15)) >>> 0) / 2 ** 32;
  };
}

/** Returns a function that draws a rank below `count` from a Zipf distribution. 0 is the hottest. */
export function zipfRanks(count: number, seed = 1, exponent = ZIPF_EXPONENT): () => number {
  const random = seededRandom(seed);
  const cumulative = new Float64Array(count);
  let total = 0;
  for (let rank = 0; rank < count; rank++) cumulative[rank] = total += (rank + 1) ** -exponent;
  return () => {
    const point = random() * total;
    let low = 0;
    let high = count - 1;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (cumulative[middle] < point) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}

/** Every key is this long. V8 keeps a joined string this short in one piece. */
export const KEY_BYTES = 12;

/** A distinct key for each index. Scrambled, as consecutive numbers collide in sharedmap's hash. */
export function keyOf(index: number): string {
  const scrambled = Math.imul(index, 0x2545f491) & 0x3fffffff;
  return 'user:' + scrambled.toString(36).padStart(KEY_BYTES - 'user:'.length, '0');
}

export function makeKeys(count: number): string[] {
  return Array.from({ length: count }, (_, index) => keyOf(index));
}

/**
 * Draws requests for `keys`, Zipf 0.99. The popular keys are spread over the array, so that a cache
 * filled in order does not find them side by side in memory.
 */
export function zipfSequence<Key>(keys: readonly Key[], seed = 1): Key[] {
  const SPREADING_PRIME = 15_485_863;
  const nextRank = zipfRanks(keys.length, seed);
  return Array.from(
    { length: SEQUENCE_LENGTH },
    () => keys[(nextRank() * SPREADING_PRIME) % keys.length],
  );
}

/**
 * Keys that a cache of `capacity` entries does not hold: a loop at least 20 times its size. A policy
 * that resists loops can keep at most one in 20 of them until they come round again.
 */
export function coldSequence(capacity: number): string[] {
  const length = Math.max(SEQUENCE_LENGTH, 20 * capacity);
  return Array.from({ length }, (_, index) => keyOf(capacity + index));
}

/** An ASCII string of `bytes` bytes, in one piece, as if it had been read from a socket. */
export function makeString(index: number, bytes = 64): string {
  return Buffer.alloc(bytes, `value ${index} `).toString('latin1');
}

/** An object of 8 mixed fields. It is parsed, so that it is laid out as a real query's row is. */
export function makeObject(index: number) {
  const user = {
    id: index,
    name: `User number ${index}`,
    email: `user${index}@example.com`,
    active: index % 3 !== 0,
    score: index + 0.25,
    visits: index % 1000,
    createdAt: 1_700_000_000_000 + index,
    role: index % 10 === 0 ? 'admin' : 'member',
  };
  return JSON.parse(JSON.stringify(user)) as typeof user;
}
