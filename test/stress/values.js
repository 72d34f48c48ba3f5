/** Every value is a function of its key and a version, so a torn or misplaced one is recognised. */
import { bytesOf } from '../memory/sizes.js';

export function mix(a, b) {
  let bits = Math.imul(a ^ (a >>> 15), 0x2c1b3c6d) + Math.imul(b, 0x9e3779b1);
  bits = Math.imul(bits ^ (bits >>> 16), 0x297a2d39);
  return (bits ^ (bits >>> 15)) >>> 0;
}

/** A function that returns whole numbers below its argument, the same ones for the same seed. */
export function seededRandom(seed) {
  let count = 0;
  return (limit) => mix(seed, ++count) % limit;
}

/** The values of a round, whose largest take a quarter of `limitBytes`. */
export function valuesFor({ limitBytes }) {
  const largestBytes = limitBytes / 4;

  /** Text, a flat object, a nested document, or bytes of any size. */
  function valueFor(key, version) {
    const bits = mix(key, version);
    const text = `${key}:${version};`.repeat(1 + (bits % 16 === 0 ? bits % 700 : bits % 9));
    const kind = (bits >>> 8) % 16;
    if (kind < 6) return text;
    if (kind < 10) return { version, text, [`field${bits % 5}`]: key };
    if (kind < 12) return { version, text, ...documentFor(bits) };
    const fraction = (bits >>> 12) / 2 ** 20;
    const size = kind < 15 ? largestBytes ** fraction : largestBytes * fraction;
    return { version, text: '', bytes: bytesOf(Math.floor(size), bits) };
  }

  /** The version of a whole value of this key. Throws on anything else. */
  function versionOf(key, value) {
    const version = typeof value === 'string' ? Number(/:(\d+);/.exec(value)?.[1]) : value.version;
    if (isSame(value, valueFor(key, version))) return version;
    throw new Error(`Key ${key} has a value that was never written`, { cause: value });
  }

  return { valueFor, versionOf };
}

function documentFor(bits) {
  const item = (i) => ({ id: bits + i, price: i / 8, tags: ['a', i % 2 ? 'é€' : null, i > 2] });
  return {
    owner: { name: `user ${bits % 97}`, [`role${bits % 3}`]: { since: new Date(bits) } },
    items: Array.from({ length: bits % 7 }, (_, i) => item(i)),
    counts: new Map([[bits % 11, [BigInt(bits), -0]]]),
  };
}

/** Each thread would have to compile `isDeepStrictEqual`, and would die in that more than in the cache. */
function isSame(a, b) {
  if (typeof b !== 'object' || b === null) return Object.is(a, b);
  if (a?.constructor !== b.constructor) return false;
  if (b instanceof Uint8Array) return b.equals(a);
  if (b instanceof Date) return a.getTime() === b.getTime();
  if (b instanceof Map) return isSame([...a], [...b]);
  const names = Object.keys(b);
  return Object.keys(a).length === names.length && names.every((name) => isSame(a[name], b[name]));
}
