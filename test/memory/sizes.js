/** Seeded sequences of entry sizes that are hard on an allocator, and the bound that they must keep. */

const MIB = 2 ** 20;

/** The most that `allocated` may be, once the cache has seen a value of this size. */
export function boundFor(limitBytes, largestBytes = 0) {
  const usualBytes = 1.5 * limitBytes + MIB;
  return largestBytes > limitBytes / 4 ? Math.max(3 * limitBytes, usualBytes) : usualBytes;
}

/** A function that returns numbers from 0 up to 1, the same ones for the same seed. */
export function seeded(seed) {
  let state = seed;
  return () => {
    let bits = Math.imul((state += 0x9e3779b9) ^ (state >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    state |= 0;
    return ((bits ^ (bits >>> 15)) >>> 0) / 2 ** 32;
  };
}

const PERIOD = 251;
let pattern = Buffer.alloc(0);

/** Bytes that depend on their place and on `mark`, so that a misplaced piece shows. */
export function bytesOf(size, mark) {
  if (pattern.length < size + PERIOD) {
    pattern = Buffer.alloc(
      2 * size + PERIOD,
      Buffer.from(Array.from({ length: PERIOD }, (_, i) => i)),
    );
  }
  return pattern.subarray(mark % PERIOD, (mark % PERIOD) + size);
}

export function isWhole(value, mark) {
  return bytesOf(value.length, mark).equals(value);
}

/** Each gives the next size, for entries of at most `most` bytes. */
export const PHASES = {
  tiny: () => 1,
  small: (random) => 20 + random() * 200,
  'about a block': (random) => 2 ** (8 + 2 * Math.floor(2 * random())) - 12 + 24 * random(),
  'just over half a page': (random, most) => Math.min(most, random() < 0.5 ? 2100 : 8300),
  'about a page': (random, most) => Math.min(most, 2 ** (random() < 0.5 ? 12 : 14) - 60 * random()),
  'every size': (random, most) => most ** random(),
  large: (random, most) => most * (0.3 + 0.7 * random()),
  largest: (_, most) => most,
};

/** Yields sizes of one phase until they add up to `totalBytes`, overhead included. */
export function* sizesOf(phase, random, most, totalBytes) {
  for (let left = totalBytes; left > 0;) {
    const size = Math.floor(PHASES[phase](random, most));
    left -= size + 100;
    yield size;
  }
}
