// Timing. A machine's speed drifts, so contenders take turns in short rounds and each is given the
// median of its rounds. Only figures from one race are ever compared.

import { performance } from 'node:perf_hooks';
import { quick } from './settings.js';

export const ROUNDS = quick ? 3 : 11;
export const ROUND_MS = quick ? 5 : 40;
/** A warm-up has rounds enough to grow from one call to a full round, and time for the compiler. */
const WARM_UP_ROUNDS = quick ? 8 : 12;
const WARM_UP_MS = quick ? 20 : 250;

type Call<Input> = (input: Input) => unknown;

interface DetailedContender<Input> {
  call: Call<Input>;
  /** Each call's promise is awaited. */
  awaited?: boolean;
  /** Awaited at the end of a round, on the clock. */
  settle?: () => unknown;
}

export type Contender<Input> = Call<Input> | DetailedContender<Input>;

export interface RaceOptions {
  /** The calls are writes. Otherwise one that returns nothing is a miss, and fails the race. */
  returnsNothing?: boolean | undefined;
}

/** Makes `count` calls, and returns how many gave no result. */
type Loop<Input> = (
  call: Call<Input>,
  inputs: readonly Input[],
  position: number,
  count: number,
) => number | Promise<number>;

const AsyncFunction = (async () => {}).constructor as FunctionConstructor;
let loopsCompiled = 0;

/** The value below which `fraction` of the numbers lie. */
export function quantile(numbers: ArrayLike<number>, fraction: number): number {
  const sorted = Float64Array.from(numbers).sort();
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * fraction))];
}

export function median(numbers: ArrayLike<number>): number {
  return quantile(numbers, 0.5);
}

/**
 * Runs each named measurement `rounds` times, taking turns and reversing the order every round.
 * Returns each name's results, in an array.
 */
export async function takeTurns<Name extends string, Result>(
  measurements: Record<Name, () => Result | Promise<Result>>,
  rounds = ROUNDS,
): Promise<Record<Name, Result[]>> {
  const names = Object.keys(measurements) as Name[];
  const results = mapValues(measurements, (): Result[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const name of names) results[name].push(await measurements[name]());
    names.reverse();
  }
  return results;
}

/** As `takeTurns`, for measurements that return a number. Returns each name's median. */
export async function medians<Name extends string>(
  measurements: Record<Name, () => number | Promise<number>>,
  rounds?: number,
): Promise<Record<Name, number>> {
  return mapValues(await takeTurns<Name, number>(measurements, rounds), median);
}

export function mapValues<Name extends string, From, To>(
  record: Record<Name, From>,
  convert: (value: From) => To,
): Record<Name, To> {
  const pairs = Object.entries<From>(record).map(([name, value]) => [name, convert(value)]);
  return Object.fromEntries(pairs) as Record<Name, To>;
}

/**
 * Compiles a loop for one contender alone. V8 learns call targets per piece of source, so a loop
 * that several contenders shared would inline none of them. Counting the empty results uses each
 * result, so that no call can be optimised away.
 */
function compileLoop<Input>(awaited = false): Loop<Input> {
  const source = `// loop ${loopsCompiled++}
    let emptyResults = 0;
    for (let done = 0; done < count; done++) {
      const result = ${awaited ? 'await' : ''} call(inputs[position]);
      if (result === undefined || result === null) emptyResults++;
      if (++position === inputs.length) position = 0;
    }
    return emptyResults;`;
  return new (awaited ? AsyncFunction : Function)(
    'call',
    'inputs',
    'position',
    'count',
    source,
  ) as Loop<Input>;
}

function detailsOf<Input>(contender: Contender<Input>): DetailedContender<Input> {
  return typeof contender === 'function' ? { call: contender } : contender;
}

/** Calls a contender with the last `count` inputs, untimed. A race starts with the first. */
export async function exercise<Input>(
  contender: Contender<Input>,
  inputs: readonly Input[],
  count: number,
): Promise<void> {
  const { call, awaited, settle } = detailsOf(contender);
  await compileLoop<Input>(awaited)(call, inputs, Math.max(0, inputs.length - count), count);
  await settle?.();
}

/** Warms a contender up, and returns a function that times one round of it, in ns per call. */
export async function prepareContender<Input>(
  name: string,
  contender: Contender<Input>,
  inputs: readonly Input[],
  returnsNothing: boolean,
): Promise<() => Promise<number>> {
  const { call, awaited, settle } = detailsOf(contender);
  const loop = compileLoop<Input>(awaited);
  let position = 0;

  async function timeMs(count: number): Promise<number> {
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
  async function timeRound(): Promise<number> {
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
 * Each goes through the same `inputs`, over and over.
 */
export async function race<Name extends string, Input>(
  contenders: Record<Name, Contender<NoInfer<Input>>>,
  inputs: readonly Input[],
  { returnsNothing = false }: RaceOptions = {},
): Promise<Record<Name, number>> {
  globalThis.gc?.();
  const rounds = {} as Record<Name, () => Promise<number>>;
  for (const name of Object.keys(contenders) as Name[]) {
    rounds[name] = await prepareContender(name, contenders[name], inputs, returnsNothing);
  }
  return medians(rounds);
}
