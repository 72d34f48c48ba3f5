/**
 * Hears a channel on every primary. A cluster passes each message on to all its nodes, but promises
 * nothing about it; the node that made the write delivers its message or loses the connection. So a
 * message may arrive more than once, which is harmless, and cannot go missing unnoticed.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import { Breaker } from '../breaker.js';
import { Connection, type Server } from './redis-server.js';
import type { Topology } from './redis-topology.js';
import { ignore, redactedReasonOf, TierError, type Hearer } from '../remote-store.js';

const PING_EVERY_MS = 1000;
const FIND_EVERY_MS = 100;
const FIRST_RETRY_MS = 25;
const LONGEST_RETRY_MS = 500;

export class Subscriber {
  private readonly followed = new Map<Server, AbortController>();
  private readonly stopping = new AbortController();
  private isStarted = false;

  constructor(
    private readonly topology: Topology,
    private readonly channel: string,
    private readonly timeoutMs: number,
    private readonly hearer: Hearer,
  ) {
    void this.followPrimaries();
  }

  stop(): void {
    this.stopping.abort();
    for (const following of this.followed.values()) following.abort();
  }

  private async followPrimaries(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      const primaries = await this.topology.primaries(false).catch(ignore);
      if (signal.aborted) return;
      if (primaries) await this.followOnly(primaries);
      if (!this.isStarted) this.hearer.onStarted();
      this.isStarted = true;
      await pause(primaries ? LONGEST_RETRY_MS : FIND_EVERY_MS, signal);
    }
  }

  /** Resolves when each new server has been tried once. */
  private async followOnly(servers: Server[]): Promise<void> {
    for (const [server, following] of this.followed) {
      if (servers.includes(server)) continue;
      following.abort();
      this.followed.delete(server);
      this.hearer.onGap();
    }
    const firstAttempts = servers
      .filter((server) => !this.followed.has(server))
      .map((server) => {
        const following = new AbortController();
        this.followed.set(server, following);
        return new Promise<void>((onTried) => void this.follow(server, following.signal, onTried));
      });
    await Promise.all(firstAttempts);
  }

  private async follow(server: Server, signal: AbortSignal, onTried: () => void): Promise<void> {
    for (let failures = 0; !signal.aborted; failures++) {
      const onSubscribed = (): void => {
        if (this.isStarted || failures > 0) this.hearer.onGap();
        failures = 0;
        onTried();
      };
      const error = await this.hear(server, signal, onSubscribed);
      onTried();
      if (signal.aborted) return;
      if (failures === 0) this.hearer.onError(error);
      await pause(Math.min(FIRST_RETRY_MS * 2 ** failures, LONGEST_RETRY_MS), signal);
      // Local copies may bridge an outage, but not a time when the server works and cannot be heard.
      if (failures > 0 && (await answers(server)) && !signal.aborted) this.hearer.onGap();
    }
  }

  /** Passes on messages until the subscription fails, and returns why it did. */
  private async hear(
    server: Server,
    signal: AbortSignal,
    onSubscribed: () => void,
  ): Promise<unknown> {
    const lost = new AbortController();
    const onAbort = (): void => lost.abort(signal.reason);
    signal.addEventListener('abort', onAbort);
    const breaker = new Breaker({ label: server.label, timeoutMs: this.timeoutMs });
    const connection = new Connection(server.newClient, (error) => lost.abort(error));
    lost.signal.addEventListener('abort', () => breaker.close());
    try {
      const client = await breaker.run(() => connection.client, true);
      const onMessage = (message: Buffer): void => this.hearer.onMessage(message);
      await breaker.run(() => client.subscribe(this.channel, onMessage, true), true);
      onSubscribed();
      // A connection that has silently died looks just like a quiet one.
      for (;;) {
        await pause(PING_EVERY_MS, lost.signal);
        await breaker.run(() => client.sendCommand(['PING']), true);
      }
    } catch (error) {
      const cause: unknown = lost.signal.aborted ? lost.signal.reason : error;
      if (cause instanceof TierError) return cause;
      return new TierError(server.label, redactedReasonOf(cause, this.topology.secrets), false);
    } finally {
      signal.removeEventListener('abort', onAbort);
      breaker.close();
      connection.close();
    }
  }
}

function answers(server: Server): Promise<boolean> {
  return server.send(['PING'], false).then(
    () => true,
    () => false,
  );
}

/** Sleeps without keeping the thread alive, and wakes early on `signal`. */
function pause(ms: number, signal: AbortSignal): Promise<void> {
  return sleep(ms, undefined, { ref: false, signal }).catch(ignore);
}
