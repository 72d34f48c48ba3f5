/**
 * The clock of a cache that has no ticker: `performance.now()`, kept from the usual fake timers.
 * They act on one thread, so they would give its entries deadlines that mean nothing to the others.
 */
import { performance } from 'node:perf_hooks';

const CALIBRATIONS = 4;

/** Fake timers shadow the method on the object, and leave the prototype's alone. */
const { now = performance.now } = Object.getPrototypeOf(performance) as { now?: () => number };
const ownMs = now.bind(performance);

/** Node's threads count from the start of the process. Bun's and Deno's each count from their own. */
const hasOwnOrigin = 'bun' in process.versions || 'deno' in process.versions;
const { timeOrigin } = performance;
const performanceMs = hasOwnOrigin ? (): number => timeOrigin + ownMs() : ownMs;

/** The same clock from another origin, in two thirds of the time. A fake one carries its `clock`. */
const { hrtime } = process;
const isHrtimeReal = !('clock' in hrtime) && !('mock' in hrtime);

function hrtimeMs(): number {
  const time = hrtime();
  return time[0] * 1e3 + time[1] * 1e-6;
}

/** From the least interrupted of a few readings, so threads agree to within a microsecond or so. */
function findOriginMs(): number {
  let originMs = 0;
  let leastErrorMs = Infinity;
  for (let i = 0; i < CALIBRATIONS; i++) {
    const beforeMs = performanceMs();
    const readingMs = hrtimeMs();
    const errorMs = performanceMs() - beforeMs;
    if (errorMs < leastErrorMs) [leastErrorMs, originMs] = [errorMs, readingMs - beforeMs];
  }
  return originMs;
}

const originMs = isHrtimeReal ? findOriginMs() : 0;

/** Milliseconds, the same on every thread. It may stand still while the machine is suspended. */
export const monotonicMs: () => number = isHrtimeReal ? () => hrtimeMs() - originMs : performanceMs;
