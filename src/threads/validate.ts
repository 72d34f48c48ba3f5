/**
 * Why a read needs no lock. A writer makes a version word odd with an atomic update before it changes
 * or frees the data, and even with an atomic store after its commit or rollback. A reader loads the
 * word atomically, copies the data with plain reads, and then checks the word, here.
 *
 * 1. The first load reads what the last writer stored, so all of that writer's plain writes happen
 *    before the reader's plain reads. The read takes effect at this load.
 * 2. The check is a compare-and-exchange of the word with itself. If it succeeds, the next writer's
 *    update reads from it, directly or through other readers' checks. So the reader's plain reads
 *    happen before that writer's plain writes, and before any reuse of the memory.
 *
 * The copy therefore has no data race. A second `Atomics.load` would not do for step 2: it publishes
 * nothing, so JavaScript's memory model lets the plain reads before it see later writes. So does
 * ARM, where a load-acquire holds back only what follows it.
 *
 * On x86 the check is that cheaper load, which leaves the cache line shared. This rests on the
 * platform and not on the language: x86 reorders neither loads with loads nor stores with stores,
 * and V8 moves no access across an atomic one.
 *
 * The model says nothing of a dead thread's last plain writes. Recovery relies on V8 stopping a
 * thread only between two operations, and on its teardown, which drops its waiters under a mutex,
 * and so publishes its writes to whoever then finds the waiters gone.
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
 * Whether the word has this value now, with no other read to order, as for a decoded value that the
 * thread has kept. On x86 an atomic load is a plain one, but V8 makes it a call, which costs an eighth
 * of a hit. The plain read rests on V8 not hoisting it out of a loop, which a test checks.
 */
export const isNow: Check = isX86 ? byPlainRead : byLoad;
