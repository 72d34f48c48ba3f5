/**
 * What one thread believes of one server, and so which requests it sends.
 *
 *   state       found by                             'read'   'share'   'write'
 *   up          a probe or a write succeeds          sent     sent      sent
 *   read-only   the probe can read, and not write    sent     fails     sent
 *   down        no answer, or the probe cannot read  fails    fails     a few are sent
 *
 * A 'lookup' is sent as a 'write' is, and its success shows only that the server can be read.
 *
 * A refusal is never judged by its text, since it may concern one key or value alone. It starts a
 * probe, which tries a read and a write, and is repeated with back-off until both succeed.
 */

import { clearTimeout, setImmediate } from 'node:timers';
import { backgroundTimeout } from '../../../support/no-context.js';
import { RefusedError, TierError } from '../remote-store.js';
import { Backoff, RateLimit } from './pacing.js';
import { Watchdog } from './watchdog.js';

export type HealthState = 'up' | 'read-only' | 'down';

/**
 * A `share` is a write that the cache can do without. A `write` is one that a caller asked for, and
 * a `lookup` a read that has to come before it.
 */
export type Need = 'read' | 'share' | 'lookup' | 'write';

const TRIAL_BURST = 5;
const TRIAL_EVERY_MS = 500;
const CLOSED = 'the connection was closed';

/** A server, as far as its health goes. Its requests fail with nothing but `TierError`s. */
export interface Monitored {
  /** The server, as errors name it. */
  readonly label: string;
  probeRead(): Promise<unknown>;
  probeWrite(): Promise<unknown>;
  onSilence?(): void;
}

export class Health {
  state: HealthState = 'up';
  /** How often the state has returned to `up`. */
  recoveries = 0;
  /** What requests that are not sent fail with. */
  failure: TierError | undefined;
  private readonly watchdog: Watchdog;
  private readonly backoff = new Backoff();
  private readonly trials = new RateLimit(TRIAL_BURST, TRIAL_EVERY_MS);
  private isTrialOpen = false;
  /** Set from when a probe is planned until it has ended. */
  private probeTimer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(
    private readonly server: Monitored,
    timeoutMs: number,
  ) {
    this.watchdog = new Watchdog(server.label, timeoutMs, () => server.onSilence?.());
  }

  async run<T>(need: Need, request: () => Promise<T>): Promise<T> {
    if (!this.admits(need)) throw this.failure;
    try {
      const result = await this.watchdog.run(request);
      if (need === 'write') this.enter('up');
      if (need === 'lookup' && this.state === 'down') this.enter('read-only', this.failure?.reason);
      return result;
    } catch (error) {
      if (!(error instanceof RefusedError)) this.enter('down', (error as TierError).reason);
      else if (!error.isRoutine) this.probeLater();
      throw error;
    }
  }

  /** For a failure that was seen on another connection. */
  markDown(reason: string): void {
    this.enter('down', reason);
  }

  close(): void {
    this.enter('down', CLOSED);
    this.isClosed = true;
    clearTimeout(this.probeTimer);
    this.watchdog.failAll(CLOSED);
  }

  private admits(need: Need): boolean {
    if (this.state === 'up') return true;
    if (this.state === 'read-only') return need !== 'share';
    if (need === 'read' || need === 'share' || this.isClosed) return false;
    // The server may be back already. The writes of one turn of the event loop count as one trial.
    if (!this.isTrialOpen && this.trials.tryTake()) {
      this.isTrialOpen = true;
      setImmediate(() => (this.isTrialOpen = false));
    }
    return this.isTrialOpen;
  }

  private enter(state: HealthState, reason = ''): void {
    if (this.isClosed) return;
    if (state === 'up') {
      if (this.state !== 'up') this.recoveries++;
      this.failure = undefined;
      this.backoff.noteSuccess();
    } else {
      if (reason !== this.failure?.reason) {
        this.failure = new TierError(this.server.label, reason, false);
      }
      this.probeLater();
    }
    this.state = state;
  }

  private probeLater(): void {
    if (this.isClosed) return;
    this.probeTimer ??= backgroundTimeout(() => void this.probe(), this.backoff.nextDelayMs());
  }

  private async probe(): Promise<void> {
    let state: HealthState = 'down';
    let reason: string | undefined;
    try {
      await this.watchdog.run(() => this.server.probeRead());
      if (this.isClosed) return;
      state = 'read-only';
      await this.watchdog.run(() => this.server.probeWrite());
      state = 'up';
    } catch (error) {
      if (!(error instanceof RefusedError)) state = 'down';
      reason = (error as TierError).reason;
    }
    this.probeTimer = undefined;
    this.enter(state, reason);
  }
}
