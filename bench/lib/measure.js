// Timing. A machine's speed drifts, so contenders take turns in short rounds and each is given the
// median of its rounds. Only figures from one race are ever compared.

import { performance } from 'node:perf_hooks';
import { quick } from './settings.js';

export const ROUNDS = quick ? 3 : 11;
export const ROUND_MS = quick ? 5 : 40;
/** A warm-up has rounds enough to grow from one call to a full round, and time for the compiler. */
const WARM_UP_ROUNDS = quick ? 8 : 12;
const WARM_UP_MS = quick ? 20 : 250;

const AsyncFunction = (async () => {}).constructor;
let loopsCompiled = 0;

/** The value below which `fraction` of the numbers lie. */
export function quantile(numbers, fraction) {
  const sorted = Float64Array.from(numbers).sort();
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * fraction))];
}

export function median(numbers) {
  return quantile(numbers, 0.5);
}

/**
 * Runs each named measurement `rounds` times, taking turns and reversing the order every round.
 * Returns each name's results, in an array.
 */
export async function takeTurns(measurements, rounds = ROUNDS) {
  const names = Object.keys(measurements);
  const results = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const name of names) results[name].push(await measurements[name]());
    names.reverse();
  }
  return results;
}

/** As `takeTurns`, for measurements that return a number. Returns each name's median. */
export async function medians(measurements, rounds) {
  const results = Object.entries(await takeTurns(measurements, rounds));
  return Object.fromEntries(results.map(([name, numbers]) => [name, median(numbers)]));
}

/**
 * Compiles a loop for one contender alone. V8 learns call targets per piece of source, so a loop
 * that several contenders shared would inline none of them. Counting the empty results uses each
 * result, so that no call can be optimised away.
 */
function compileLoop(awaited) {
  const source = `// loop ${loopsCompiled++}
    let emptyResults = 0;
    for (let done = 0; done < count; done++) {
      const result = ${awaited ? 'await' : ''} call(inputs[position]);
      if (result === undefined || result === null) emptyResults++;
      if (++position === inputs.length) position = 0;
    }
    return emptyResults;`;
  return new (awaited ? AsyncFunction : Function)('call', 'inputs', 'position', 'count', source);
}

/** Warms a contender up, and returns a function that times one round of it, in ns per call. */
export async function prepareContender(name, contender, inputs, returnsNothing) {
  const { call, awaited, settle } =
    typeof contender === 'function' ? { call: contender } : contender;
  const loop = compileLoop(awaited);
  let position = 0;

  async function timeMs(count) {
    const start = performance.now();
    const emptyResults = await loop(call, inputs, position, count);
    await settle?.();
    const elapsedMs = performance.now() - start;
    if (emptyResults > 0 && !returnsNothing) {
      throw new Error(`${name} returned nothing in ${emptyResults} of ${count} calls`);
    }
    position = (position + count) % inputs.length;
    return elapsedMs;
  }

  // Each round sizes the next, so that rounds stay equally long as the code warms up.
  let count = 1;
  async function timeRound() {
    const elapsedMs = await timeMs(count);
    const nsPerCall = (elapsedMs * 1e6) / count;
    count = Math.ceil(count * Math.min(4, ROUND_MS / elapsedMs));
    return nsPerCall;
  }

  const warmAtMs = performance.now() + WARM_UP_MS;
  for (let round = 0; round < WARM_UP_ROUNDS || performance.now() < warmAtMs; round++) {
    await timeRound();
  }
  return timeRound;
}

/**
 * Times contenders against each other, and returns each name's median in nanoseconds per call.
 *
 * A contender is a function of one input, or `{ call, awaited?, settle? }`: with `awaited` each
 * call's promise is awaited, and `settle` is awaited at the end of a round, on the clock. Each goes
 * through the same `inputs`, over and over. A call that returns nothing is a miss and fails the
 * race, unless `returnsNothing` says that these are writes.
 */
export async function race(contenders, inputs, { returnsNothing = false } = {}) {
  globalThis.gc?.();
  const rounds = {};
  for (const [name, contender] of Object.entries(contenders)) {
    rounds[name] = await prepareContender(name, contender, inputs, returnsNothing);
  }
  return medians(rounds);
}
