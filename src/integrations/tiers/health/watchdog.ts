/**
 * Times out the requests to one server. It is silent when the oldest request has been the oldest for
 * a whole timeout, so a long queue that moves is fine. That time is counted in ticks, so a blocked
 * event loop is not mistaken for a silent server.
 */

import { clearInterval } from 'node:timers';
import { backgroundInterval } from '../../../support/no-context.js';
import { TierError } from '../remote-store.js';

const TICKS_PER_TIMEOUT = 5;

type Reject = (error: unknown) => void;

export class Watchdog {
  private readonly waiting = new Set<Reject>();
  private timer: NodeJS.Timeout | undefined;
  private oldest: Reject | undefined;
  private silentTicks = 0;

  constructor(
    private readonly label: string,
    private readonly timeoutMs: number,
    private readonly onSilence: () => void,
  ) {}

  run<T>(request: () => Promise<T>): Promise<T> {
    this.timer ??= backgroundInterval(() => this.tick(), this.timeoutMs / TICKS_PER_TIMEOUT);
    return new Promise<T>((resolve, reject) => {
      request()
        .then(resolve, reject)
        .finally(() => this.waiting.delete(reject));
      this.waiting.add(reject);
    });
  }

  /** The server has sent something other than an answer. */
  noteTraffic(): void {
    this.silentTicks = 0;
  }

  failAll(reason: string): void {
    for (const reject of this.waiting) reject(new TierError(this.label, reason, true));
    this.waiting.clear();
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private tick(): void {
    const [oldest] = this.waiting;
    this.silentTicks = oldest === this.oldest ? this.silentTicks + 1 : 1;
    this.oldest = oldest;
    if (this.waiting.size === 0) {
      clearInterval(this.timer);
      this.timer = undefined;
    } else if (this.silentTicks > TICKS_PER_TIMEOUT) {
      this.failAll(`no answer within ${this.timeoutMs} ms`);
      this.onSilence();
    }
  }
}
