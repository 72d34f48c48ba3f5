/**
 * Records operations on a cache, and checks that they could have happened one at a time: each at an
 * instant between its call and its return, with the results that a plain Map would give.
 */

/** Each takes a key's value and an operation's arguments, and gives `[result, next value]`. */
const MODEL = {
  get: (value) => [value, value],
  has: (value) => [value !== undefined, value],
  put: (_, next) => [undefined, next],
  invalidate: () => [undefined, undefined],
  putIfAbsent: (value, next) => [value, value ?? next],
  replace: (value, expected, next) => (value === expected ? [true, next] : [false, value]),
  remove: (value) => [value, undefined],
};

/** `clock` is a shared counter, so that all threads' calls and returns are in one exact order. */
export function recorder(cache, clock) {
  const history = [];
  const perform = (method, key, ...args) => {
    const target = method === 'put' || method === 'invalidate' ? cache : cache.asMap();
    const called = Atomics.add(clock, 0, 1);
    let result;
    try {
      result = target[method](key, ...args);
    } catch (error) {
      result = `threw ${error}`;
    }
    history.push({ method, key, args, result, called, returned: Atomics.add(clock, 0, 1) });
    return result;
  };
  return { history, perform };
}

/** A search for an order. A state is how far each thread has got, and the value by then. */
function isLinearizable(threads) {
  const visited = new Set();
  const states = [{ done: threads.map(() => 0), value: undefined }];
  while (states.length > 0) {
    const { done, value } = states.pop();
    const pending = threads.map((operations, thread) => operations[done[thread]]);
    const firstReturn = Math.min(...pending.map((operation) => operation?.returned ?? Infinity));
    if (firstReturn === Infinity) return true;
    for (const [thread, operation] of pending.entries()) {
      if (!operation || operation.called > firstReturn) continue;
      const [result, next] = MODEL[operation.method](value, ...operation.args);
      if (result !== operation.result) continue;
      const state = { done: done.with(thread, done[thread] + 1), value: next };
      const name = `${state.done} ${next}`;
      if (!visited.has(name)) states.push(state);
      visited.add(name);
    }
  }
  return false;
}

/** The keys whose operations fit no order. `histories` has one for each thread. */
export function keysOutOfOrder(histories) {
  const keys = new Set(histories.flat().map(({ key }) => key));
  const on = (key) => histories.map((history) => history.filter((step) => step.key === key));
  return [...keys].filter((key) => !isLinearizable(on(key)));
}
