/**
 * A FakeTicker's time lives in shared memory, so that a cache built with one reads the same time
 * in every thread. Atomics work on integers only, so the time is the bits of a double, and
 * advancing is a compare-and-swap.
 */

const CLOCK = Symbol.for('threadcache.FakeClock');

const scratchMs = new Float64Array(1);
const scratchBits = new BigInt64Array(scratchMs.buffer);

/** A number of milliseconds that any thread can read and advance. It starts at zero. */
export class FakeClock {
  private readonly bits: BigInt64Array;

  constructor(readonly buffer = new SharedArrayBuffer(8)) {
    this.bits = new BigInt64Array(buffer, 0, 1);
  }

  read(): number {
    scratchBits[0] = Atomics.load(this.bits, 0);
    return scratchMs[0];
  }

  advance(ms: number): void {
    let before: bigint;
    do {
      scratchBits[0] = before = Atomics.load(this.bits, 0);
      scratchMs[0] += ms;
    } while (Atomics.compareExchange(this.bits, 0, before, scratchBits[0]) !== before);
  }
}

/** The clock behind `ticker`, if it is a FakeTicker from any copy of the package. */
export function fakeClockOf(ticker: unknown): FakeClock | undefined {
  return (ticker as { [CLOCK]?: FakeClock } | null | undefined)?.[CLOCK];
}

/** Makes a FakeTicker read and advance `clock` from now on. */
export function adoptFakeClock(ticker: object, clock: FakeClock): void {
  Object.defineProperty(ticker, CLOCK, { value: clock, configurable: true });
}
