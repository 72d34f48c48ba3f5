/**
 * Keeps a pool thread from starting more loads than it can finish within `loadTimeout`. The rest of
 * a burst stays in the queue, where no clock runs.
 */
import { performance } from 'node:perf_hooks';
import type { Seats } from './seats.js';

/** The share of the timeout that the computing of all loads in flight is expected to take. */
const BUSY_SHARE = 1 / 3;
/** The weight of the latest job in the mean. */
const SMOOTHING = 1 / 4;

export class Pacer {
  private busyUntilNowMs = 0;
  private startedAtMs = 0;

  constructor(
    private readonly seats: Seats,
    private readonly timeoutMs: number,
  ) {}

  /** Now and then it allows one more in any case, which those in flight may be waiting for. */
  allowsAnother(inFlight: number): boolean {
    const budgetMs = BUSY_SHARE * this.timeoutMs;
    const hasRoom = inFlight * this.seats.busyMsPerJob < budgetMs;
    return hasRoom || performance.now() - this.startedAtMs > budgetMs;
  }

  jobStarted(isOnlyJob: boolean): void {
    this.startedAtMs = performance.now();
    if (isOnlyJob) this.takeBusyMs();
  }

  jobEnded(): void {
    const busyMs = this.takeBusyMs();
    const meanMs = this.seats.busyMsPerJob || busyMs;
    this.seats.busyMsPerJob = meanMs + SMOOTHING * (busyMs - meanMs);
  }

  /** How long the event loop has been busy since the last call. */
  private takeBusyMs(): number {
    const before = this.busyUntilNowMs;
    this.busyUntilNowMs = performance.eventLoopUtilization().active;
    return this.busyUntilNowMs - before;
  }
}
