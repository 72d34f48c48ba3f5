/**
 * Hears a channel on every primary. A cluster passes each message on to all its nodes, but promises
 * nothing about it; the node that made the write delivers its message or loses the connection. So a
 * message may arrive more than once, which is harmless, and cannot go missing unnoticed.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../../support/ignore.js';
import { type Hearer, type Hearing } from '../remote-store.js';
import type { Server } from './redis-server.js';
import { Subscription } from './redis-subscription.js';
import type { Topology } from './redis-topology.js';

const FOLLOW_EVERY_MS = 250;

export class Subscriber implements Hearing {
  private readonly subscriptions = new Map<Server, Subscription>();
  private readonly stopping = new AbortController();
  private isStarted = false;
  private isDeaf = false;

  constructor(
    private readonly topology: Topology,
    private readonly channel: string,
    private readonly timeoutMs: number,
    private readonly hearer: Hearer,
  ) {
    void this.followPrimaries();
  }

  async catchUp(): Promise<void> {
    await Promise.all([...this.subscriptions.values()].map((one) => one.catchUp()));
  }

  stop(): void {
    this.stopping.abort();
    for (const subscription of this.subscriptions.values()) subscription.stop();
  }

  private async followPrimaries(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      const primaries = await this.topology.primaries('read').catch(ignore);
      if (signal.aborted) return;
      const isGap = primaries && (await this.followOnly(primaries));
      if (signal.aborted) return;
      if (!this.isStarted) this.hearer.onStarted();
      else if (isGap) this.hearer.onGap();
      this.isStarted = true;
      await sleep(FOLLOW_EVERY_MS, undefined, { ref: false, signal }).catch(ignore);
    }
  }

  /** Tries each new server once, and says whether the change may have lost messages. */
  private async followOnly(servers: Server[]): Promise<boolean> {
    const added = servers.filter((server) => !this.subscriptions.has(server));
    const subscriptions = added.map((server) => this.subscribe(server));
    await Promise.all(subscriptions.map(({ tried }) => tried));
    // One that has failed tells of its gap when it succeeds.
    let isGap = subscriptions.some(({ isLive }) => isLive);
    for (const [server, subscription] of this.subscriptions) {
      if (servers.includes(server)) continue;
      isGap ||= !subscription.isLive;
      subscription.stop();
      this.subscriptions.delete(server);
      this.noteDeafness();
    }
    return isGap;
  }

  private subscribe(server: Server): Subscription {
    const { hearer } = this;
    const subscription = new Subscription(server, this.channel, this.timeoutMs, {
      onMessage: (message) => hearer.onMessage(message),
      onGap: () => hearer.onGap(),
      onDeafness: () => this.noteDeafness(),
      onError: (error) => hearer.onError(error),
    });
    this.subscriptions.set(server, subscription);
    return subscription;
  }

  private noteDeafness(): void {
    const isDeaf = [...this.subscriptions.values()].some((subscription) => subscription.isDeaf);
    if (isDeaf === this.isDeaf) return;
    this.isDeaf = isDeaf;
    this.hearer.onDeafness(isDeaf);
  }
}
