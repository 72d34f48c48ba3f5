import type { Packet } from '../../support/packet.js';

const otherSeeds = new Int32Array(2);

/**
 * HalfSipHash-1-3 over whole words. It is keyed, so without the seeds nobody can choose keys that
 * collide; faster hashes such as Murmur have collisions that hold for every seed.
 */
export function hashKey(key: Packet, seeds: Int32Array): number {
  const { words } = key.slab;
  const first = key.start >> 2;
  const count = key.wordCount();
  let v0 = seeds[0] | 0;
  let v1 = seeds[1] | 0;
  let v2 = v0 ^ 0x6c796765;
  let v3 = v1 ^ 0x74656462;
  // One round for each word, and three to finish. No key ends in 0, so its words tell its length.
  for (let i = 0; i < count + 3; i++) {
    let word = 0;
    if (i < count) word = words[first + i] | 0;
    else if (i === count) v2 ^= 0xff;
    v3 ^= word;
    v0 = (v0 + v1) | 0;
    v1 = ((v1 << 5) | (v1 >>> 27)) ^ v0;
    v0 = (v0 << 16) | (v0 >>> 16);
    v2 = (v2 + v3) | 0;
    v3 = ((v3 << 8) | (v3 >>> 24)) ^ v2;
    v0 = (v0 + v3) | 0;
    v3 = ((v3 << 7) | (v3 >>> 25)) ^ v0;
    v2 = (v2 + v1) | 0;
    v1 = ((v1 << 13) | (v1 >>> 19)) ^ v2;
    v2 = (v2 << 16) | (v2 >>> 16);
    v0 ^= word;
  }
  return v1 ^ v3;
}

/** A whole number below 2^53, for where equal hashes are taken for equal bytes. Its low word is `hashKey`. */
export function wideHash(bytes: Packet, seeds: Int32Array): number {
  otherSeeds[0] = ~seeds[0];
  otherSeeds[1] = ~seeds[1];
  return (hashKey(bytes, otherSeeds) >>> 11) * 2 ** 32 + (hashKey(bytes, seeds) >>> 0);
}

/** What a `wideHash` has above its low word. */
export function highBitsOf(hash: number): number {
  return (hash / 2 ** 32) | 0;
}
