/** The most that one encoded key and its value may take together. */
export const MAX_ENTRY_BYTES = 256 * 2 ** 20;

/** The deepest nesting in a key or a value. */
export const MAX_NESTING = 1000;

/** The most threads that use caches at one time. */
export const MAX_THREADS = 1024;

/** The most segments in one cache. A higher `concurrencyLevel` means this many. */
export const MAX_SEGMENTS = 64;

/** The longest delay that `setTimeout` accepts. */
export const MAX_TIMER_MS = 2 ** 31 - 1;
