/**
 * Keeps a subscription to one server. Messages are missed only if its connection ends, so one that
 * falls silent is given up only when a new one works and it still does not. An error in reply to a
 * ping, as from a server that is loading or busy, is an answer like any other.
 */

import { clearTimeout } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../../support/ignore.js';
import { backgroundTimeout } from '../../../support/no-context.js';
import { echoMessage } from '../format.js';
import { Backoff } from '../health/pacing.js';
import { Watchdog } from '../health/watchdog.js';
import { RefusedError, type TierError } from '../remote-store.js';
import { Connection } from './redis-connection.js';
import type { Server } from './redis-server.js';

const PING_EVERY_MS = 1000;
/** How long a caller waits for a server that is known to have failed. */
const SHORT_WAIT_MS = 200;

export interface SubscriptionEvents {
  onMessage(message: Buffer): void;
  /** A new connection has subscribed after a failure. */
  onGap(): void;
  /** `isDeaf` has changed. */
  onDeafness(): void;
  /** Once for each spell of failures. */
  onError(error: unknown): void;
}

/** One connection that subscribes. */
class Line {
  isSilent = false;
  readonly connection: Connection;
  private readonly watchdog: Watchdog;

  constructor(server: Server, timeoutMs: number, onEnd: () => void) {
    this.watchdog = new Watchdog(server.label, timeoutMs, () => (this.isSilent = true));
    this.connection = new Connection(server.endpoint, undefined, () => {
      this.watchdog.failAll(this.connection.failure!.reason);
      onEnd();
    });
  }

  get isLive(): boolean {
    return !this.isSilent && !this.connection.failure;
  }

  subscribe(channel: string, onMessage: (message: Buffer) => void): Promise<void> {
    return this.watchdog.run(() =>
      this.connection.subscribe(channel, (message) => {
        this.watchdog.noteTraffic();
        onMessage(message);
      }),
    );
  }

  /** Resolves once every message that was published before it has been passed on. */
  ping(): Promise<void> {
    return this.watchdog.run(async () => {
      if (this.connection.failure) throw this.connection.failure;
      await this.connection.send(['PING']).catch((error: unknown) => {
        if (!(error instanceof RefusedError)) throw error;
      });
      this.isSilent = false;
    });
  }
}

export class Subscription {
  /** Whether the server has been found readable while it could not be heard. */
  isDeaf = false;
  /** Resolves when the first attempt has ended, either way. */
  readonly tried: Promise<void>;
  private line: Line | undefined;
  private newLine: Line | undefined;
  private hasFailed = false;
  private readonly backoff = new Backoff();
  private recoveriesSeen: number;
  private echo: Buffer | undefined;
  /** Callers of `nextRound`. */
  private waiters: (() => void)[] = [];
  private wake: () => void = ignore;
  private isStopped = false;

  constructor(
    private readonly server: Server,
    private readonly channel: string,
    private readonly timeoutMs: number,
    private readonly events: SubscriptionEvents,
  ) {
    this.recoveriesSeen = server.health.recoveries;
    this.tried = this.nextRound();
    void this.maintain();
  }

  get isLive(): boolean {
    return !!this.line?.isLive;
  }

  /** Resolves once all that was published has been passed on, or the server cannot be heard. */
  async catchUp(): Promise<void> {
    const waitMs = this.hasFailed ? Math.min(SHORT_WAIT_MS, this.timeoutMs) : this.timeoutMs;
    if (this.isLive) await this.line!.ping().catch(ignore);
    if (this.isLive) return;
    await Promise.race([this.nextRound(), sleep(waitMs, undefined, { ref: false })]);
  }

  stop(): void {
    this.isStopped = true;
    this.line?.connection.close();
    this.newLine?.connection.close();
    this.wake();
  }

  /** Starts a round without delay, and resolves when it has ended. */
  private nextRound(): Promise<void> {
    this.wake();
    return new Promise((resolve) => this.waiters.push(resolve));
  }

  private async maintain(): Promise<void> {
    while (!this.isStopped) {
      const waiters = this.waiters.splice(0);
      if (this.isLive) await this.check(this.line!).catch((error) => this.fail(error));
      else await this.reconnect();
      for (const resolve of waiters) resolve();
      if (this.isStopped) break;
      if (this.isLive) {
        this.hasFailed = false;
        this.backoff.noteSuccess();
        this.setDeaf(false);
        if (this.waiters.length === 0) await this.pause(PING_EVERY_MS);
      }
      if (!this.isLive && this.waiters.length === 0) await this.pause(this.backoff.nextDelayMs());
    }
    for (const resolve of this.waiters) resolve();
  }

  /** A server that has recovered may be another one at the same address. An echo tells. */
  private async check(line: Line): Promise<void> {
    const { server, channel } = this;
    if (this.recoveriesSeen === server.health.recoveries) return line.ping();
    this.recoveriesSeen = server.health.recoveries;
    const echo = (this.echo = echoMessage());
    await server.send('share', ['PUBLISH', channel, echo]).catch(() => (this.echo = undefined));
    await line.ping();
    if (this.echo) throw line.connection.close('its address now leads to another server');
  }

  private async reconnect(): Promise<void> {
    const { server, line: old } = this;
    if (old?.connection.failure) this.fail(old.connection.failure);
    const wasReadable = this.hasFailed && (await server.isReadable());
    if (this.isStopped) return;
    const line: Line = new Line(server, this.timeoutMs, () => line === this.line && this.wake());
    this.newLine = line;
    try {
      await line.subscribe(this.channel, (message) => this.hear(message));
    } catch (error) {
      // The first callers have waited for this, and need not wait for the server again.
      if (!this.hasFailed && !old && line.isSilent) {
        server.health.markDown((error as TierError).reason);
      }
      line.connection.close();
      this.fail(error);
      if (wasReadable && !this.isLive) this.setDeaf(true);
      return;
    }
    if (old) {
      const graceMs = Math.min(SHORT_WAIT_MS, this.timeoutMs / 2);
      await Promise.race([old.ping().catch(ignore), sleep(graceMs, undefined, { ref: false })]);
    }
    if (this.isLive || this.isStopped) return void line.connection.close();
    this.line = line;
    this.recoveriesSeen = server.health.recoveries;
    old?.connection.close();
    if (!this.isDeaf && (old || this.hasFailed)) this.events.onGap();
  }

  private hear(message: Buffer): void {
    if (this.echo?.equals(message)) this.echo = undefined;
    else if (!this.isStopped) this.events.onMessage(message);
  }

  private fail(error: unknown): void {
    if (!this.hasFailed && !this.isStopped) this.events.onError(error);
    this.hasFailed = true;
  }

  private setDeaf(isDeaf: boolean): void {
    if (this.isDeaf === isDeaf || this.isStopped) return;
    this.isDeaf = isDeaf;
    this.events.onDeafness();
  }

  private pause(ms: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.isStopped) return resolve();
      const timer = backgroundTimeout(resolve, ms);
      this.wake = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }
}
