/**
 * How the tiered caches of one process divide the 32 words that their cache lends them.
 *
 *   0-1    origin     marks this process's messages
 *   2-3    listener   which thread hears other processes, and how far it has got
 *   4      beat       counts up while that thread's event loop turns
 *   5      identity   a checksum of the tier, to catch two tiers behind one cache
 *   6      lock       the thread that is changing local copies
 *   7-14   writers    threads with a write in flight
 *   15     heardAtMs  up to when messages have been obeyed, by `performance.now()`, modulo 2^32
 *   16     deafness   whether the server can be read and not heard
 *   17-31  stripes    counts of changes, by a hash of the key
 */
export class SharedWords {
  readonly origin: BigInt64Array;
  readonly listener: BigInt64Array;
  readonly beat: Int32Array;
  readonly identity: Int32Array;
  readonly lock: Int32Array;
  readonly writers: Int32Array;
  readonly heardAtMs: Int32Array;
  readonly deafness: Int32Array;
  readonly stripes: Int32Array;

  constructor(words: Int32Array) {
    this.origin = new BigInt64Array(words.buffer, words.byteOffset, 1);
    this.listener = new BigInt64Array(words.buffer, words.byteOffset + 8, 1);
    this.beat = words.subarray(4, 5);
    this.identity = words.subarray(5, 6);
    this.lock = words.subarray(6, 7);
    this.writers = words.subarray(7, 15);
    this.heardAtMs = words.subarray(15, 16);
    this.deafness = words.subarray(16, 17);
    this.stripes = words.subarray(17, 32);
  }
}

/** This thread, among those that share the words. */
export interface ThisThread {
  readonly words: SharedWords;
  /** Never zero. */
  readonly token: number;
  isDead(token: number): boolean;
  reportError(error: unknown, key?: unknown): void;
}
