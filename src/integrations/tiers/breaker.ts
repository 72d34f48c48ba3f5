/**
 * Times out the requests to one server, and spares callers the wait while it is down.
 *
 * The server is down when the oldest request has been the oldest for a whole timeout, so a long queue
 * that moves is fine. That time is counted in ticks, so a blocked event loop is not mistaken for a
 * silent server. While it is down, requests fail at once unless they insist, and a probe looks for it.
 */

import { clearInterval, clearTimeout, setInterval, setTimeout } from 'node:timers';
import { ignore, TierError } from './remote-store.js';

const TICKS_PER_TIMEOUT = 5;
const PROBE_EVERY_MS = 200;

type Reject = (error: unknown) => void;

export interface BreakerOptions {
  /** The server, as errors name it. */
  label: string;
  timeoutMs: number;
  /** A request that succeeds if the server is back. */
  probe?(): Promise<unknown>;
  onSilence?(): void;
}

export class Breaker {
  private readonly waiting = new Set<Reject>();
  private watchdog: NodeJS.Timeout | undefined;
  private oldest: Reject | undefined;
  private silentTicks = 0;
  private downReason: string | undefined;
  private probeTimer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(private readonly options: BreakerOptions) {}

  run<T>(request: () => Promise<T>, insist: boolean): Promise<T> {
    if (this.downReason !== undefined && (!insist || this.isClosed)) {
      return Promise.reject(new TierError(this.options.label, this.downReason, false));
    }
    const tickMs = this.options.timeoutMs / TICKS_PER_TIMEOUT;
    this.watchdog ??= setInterval(() => this.tick(), tickMs).unref();
    return new Promise<T>((resolve, reject) => {
      this.waiting.add(reject);
      request()
        .then((result) => {
          if (!this.isClosed) this.downReason = undefined;
          resolve(result);
        }, reject)
        .finally(() => this.waiting.delete(reject));
    });
  }

  /** Counts the server as down until a request succeeds. */
  trip(reason: string): void {
    if (this.isClosed) return;
    this.downReason = reason;
    this.probeLater();
  }

  close(): void {
    this.isClosed = true;
    this.downReason = 'the connection was closed';
    clearInterval(this.watchdog);
    clearTimeout(this.probeTimer);
    this.failAll(this.downReason);
  }

  private tick(): void {
    const [oldest] = this.waiting;
    this.silentTicks = oldest === this.oldest ? this.silentTicks + 1 : 1;
    this.oldest = oldest;
    if (this.waiting.size === 0) {
      clearInterval(this.watchdog);
      this.watchdog = undefined;
    } else if (this.silentTicks > TICKS_PER_TIMEOUT) {
      const reason = `no answer within ${this.options.timeoutMs} ms`;
      this.failAll(reason);
      this.trip(reason);
      this.options.onSilence?.();
    }
  }

  private failAll(reason: string): void {
    for (const reject of this.waiting) reject(new TierError(this.options.label, reason, true));
    this.waiting.clear();
  }

  private probeLater(): void {
    const { probe } = this.options;
    if (!probe || this.probeTimer || this.downReason === undefined || this.isClosed) return;
    this.probeTimer = setTimeout(async () => {
      if (this.downReason !== undefined) await this.run(probe, true).catch(ignore);
      this.probeTimer = undefined;
      this.probeLater();
    }, PROBE_EVERY_MS).unref();
  }
}
