/** The two ways in which attempts are spaced out: by a growing delay, and by a budget. */

import { performance } from 'node:perf_hooks';

const FIRST_DELAY_MS = 50;
const LONGEST_DELAY_MS = 1000;
/** A server that fails again sooner than this is flapping, and the delay stays long. */
const CALM_MS = 5000;

/** No delay at first, and then one that doubles. It is random, so that processes drift apart. */
export class Backoff {
  private delayMs = 0;
  private calmSinceMs = Infinity;

  nextDelayMs(): number {
    if (performance.now() - this.calmSinceMs > CALM_MS) this.delayMs = 0;
    this.calmSinceMs = Infinity;
    const { delayMs } = this;
    this.delayMs = Math.min(delayMs * 2 || FIRST_DELAY_MS, LONGEST_DELAY_MS);
    return delayMs * (1 - Math.random() / 4);
  }

  noteSuccess(): void {
    this.calmSinceMs = Math.min(this.calmSinceMs, performance.now());
  }
}

/** Allows `burst` events at once, and then one in every `everyMs`. */
export class RateLimit {
  /** When the whole burst will be allowed again. */
  private fullAtMs = 0;

  constructor(
    private readonly burst: number,
    private readonly everyMs: number,
  ) {}

  tryTake(): boolean {
    const nowMs = performance.now();
    const owedMs = Math.max(this.fullAtMs - nowMs, 0);
    if (owedMs > (this.burst - 1) * this.everyMs) return false;
    this.fullAtMs = nowMs + owedMs + this.everyMs;
    return true;
  }
}
