import { availableParallelism } from 'node:os';
import { performance } from 'node:perf_hooks';

/** About what it costs to sleep and be woken. On one core, spinning only holds up the signaller. */
const SPIN_MS = availableParallelism() > 1 ? 0.05 : 0;

/** A word that one thread waits on and others signal. A signal between `read` and `wait` is not lost. */
export class Wakeup {
  constructor(
    private readonly words: Int32Array,
    private readonly index: number,
  ) {}

  /** Call before checking for work, and pass the result to `wait`. */
  read(): number {
    return Atomics.load(this.words, this.index);
  }

  signal(): void {
    Atomics.add(this.words, this.index, 1);
    Atomics.notify(this.words, this.index);
  }

  /** Blocks until a signal since `read`, or for the timeout. Says whether one came. */
  waitSync(seen: number, timeoutMs: number): boolean {
    for (const endMs = performance.now() + SPIN_MS; performance.now() < endMs;) {
      if (this.read() !== seen) return true;
    }
    return Atomics.wait(this.words, this.index, seen, timeoutMs) !== 'timed-out';
  }

  /** Resolves on a signal since `read`, or after the timeout. It does not keep the thread alive. */
  wait(seen: number, timeoutMs = Infinity): Promise<unknown> {
    return Promise.resolve(Atomics.waitAsync(this.words, this.index, seen, timeoutMs).value);
  }
}
