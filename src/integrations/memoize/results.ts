/**
 * A cache cannot hold `undefined`, and a memoized function may return it. It is stored as a marker
 * string, which any cache, tier or JSON codec carries. A result that happens to start with the
 * marker gets another in front, so no two results are confused. Every other result is stored as it
 * is. The marker can reach Redis, so it must never change.
 */

import type { ThreadOptions } from '../../cache/options.js';
import type { Codec } from '../../codec/types.js';
import { isThenable } from '../../loading/trace.js';

const MARKER = '\0threadcache:undefined';
const MARKER_BYTES = Buffer.from(MARKER);

/** The value to store for a function's result, or a promise of it if the result is a promise. */
export function toStored(result: unknown): unknown {
  if (result === undefined) return MARKER;
  if (typeof result === 'string') return result.startsWith(MARKER) ? MARKER + result : result;
  return isThenable(result) ? Promise.resolve(result).then(toStored) : result;
}

/** The result that a stored value stands for. */
export function fromStored(stored: unknown): unknown {
  if (typeof stored !== 'string' || !stored.startsWith(MARKER)) return stored;
  return stored.length === MARKER.length ? undefined : stored.slice(MARKER.length);
}

/** A builder's functions, adapted so that they see results and never the marker. */
export function seeingResults<K>(options: ThreadOptions<K, unknown>): ThreadOptions<K, unknown> {
  const { weigher, expireAfter, tags, removalListener, codec } = options;
  const adapted = { ...options };
  if (weigher) adapted.weigher = (key, stored) => weigher(key, fromStored(stored));
  if (expireAfter) adapted.expireAfter = (key, stored) => expireAfter(key, fromStored(stored));
  if (tags) adapted.tags = (key, stored) => tags(key, fromStored(stored));
  if (removalListener) {
    adapted.removalListener = (removal) =>
      removalListener({ ...removal, value: fromStored(removal.value) });
  }
  if (codec) adapted.codec = sparingUndefined(codec);
  return adapted;
}

/** The same scheme in bytes, so that a codec is never asked to encode `undefined`. */
function sparingUndefined(codec: Codec<unknown>): Codec<unknown> {
  return {
    encode(stored) {
      if (stored === MARKER) return MARKER_BYTES;
      const bytes = codec.encode(fromStored(stored));
      return startsWithMarker(bytes) ? Buffer.concat([MARKER_BYTES, bytes]) : bytes;
    },
    decode(bytes) {
      if (!startsWithMarker(bytes)) return toStored(codec.decode(bytes));
      if (bytes.length === MARKER_BYTES.length) return MARKER;
      return toStored(codec.decode(bytes.subarray(MARKER_BYTES.length)));
    },
  };
}

function startsWithMarker(bytes: Uint8Array | undefined): boolean {
  return bytes?.[0] === 0 && MARKER_BYTES.every((byte, index) => bytes[index] === byte);
}
