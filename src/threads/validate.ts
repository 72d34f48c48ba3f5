/**
 * The last step of a read without a lock: check that a version word still holds what it held
 * before the data was copied.
 *
 * A second `Atomics.load` is not enough in JavaScript's memory model, or on ARM: nothing stops the
 * plain reads before it from completing after it. A compare-and-exchange that writes the same value
 * back is enough. The next writer's atomic update of the word reads from it, so the reader's plain
 * reads happen before that writer's plain writes, and cannot have seen them.
 *
 * x86 never reorders loads with loads, so there the load suffices, and leaves the cache line shared.
 */
type Check = (words: Int32Array, index: number, expected: number) => boolean;

const byLoad: Check = (words, index, expected): boolean => Atomics.load(words, index) === expected;

const byExchange: Check = (words, index, expected): boolean =>
  Atomics.compareExchange(words, index, expected, expected) === expected;

const byPlainRead: Check = (words, index, expected): boolean => words[index] === expected;

const isX86 = ['x64', 'ia32'].includes(process.arch);

/** Whether the word is unchanged, ordered after every read that precedes the call. */
export const isStill: Check = isX86 ? byLoad : byExchange;

/**
 * Whether the word has this value now, with no other read to order. On x86 an atomic load is a
 * plain one, but V8 makes it a call, which costs an eighth of a hit.
 */
export const isNow: Check = isX86 ? byPlainRead : byLoad;
