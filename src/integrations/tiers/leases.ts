/**
 * Renews the leases of running loads. A loader on a pool is expected to block its thread, which then
 * renews nothing. So in a cache with a pool every thread is told of every lease, and the listener
 * renews them too for as long as their threads live. A later listener may have started too late to be
 * told, so every thread renews the leases from an earlier listener's term.
 */

import { clearInterval } from 'node:timers';
import { BroadcastChannel } from 'node:worker_threads';
import { ignore } from '../../support/ignore.js';
import { backgroundInterval, withoutContext } from '../../support/no-context.js';
import { type RemoteStore } from './remote-store.js';
import type { ThisThread } from './local/shared-words.js';

const RENEWALS_PER_LEASE = 4;

/** The leases of one load. With no names, the load has ended. */
interface Holding {
  holder: string;
  names: string[];
  token: number;
  term: number;
}

export class Leases {
  private readonly holdings = new Map<string, Holding>();
  /** Renewals in flight. They are not repeated, or those of a large batch would flood the queue. */
  private readonly unanswered = new Set<string>();
  private readonly channel: BroadcastChannel | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly leases: NonNullable<RemoteStore['leases']>,
    private readonly thread: ThisThread,
    private readonly listener: { readonly isElected: boolean; readonly term: number },
    pooledCacheName: string | undefined,
  ) {
    if (pooledCacheName === undefined) return;
    this.channel = withoutContext(
      () => new BroadcastChannel(`threadcache:leases:${pooledCacheName}`),
    );
    this.channel.onmessage = (event) => this.track((event as { data: Holding }).data);
    this.channel.unref();
  }

  /** Renews these leases until `stopRenewing`. */
  keepRenewing(holder: string, names: string[]): void {
    const holding = { holder, names, token: this.thread.token, term: this.listener.term };
    this.track(holding);
    this.channel?.postMessage(holding);
  }

  stopRenewing(holder: string): void {
    if (this.holdings.has(holder)) this.keepRenewing(holder, []);
  }

  /** Lets another process load at once. If that fails, the leases run out. */
  async release(holder: string, names: string[]): Promise<void> {
    await Promise.allSettled(names.map((name) => this.leases.release(name, holder)));
  }

  close(): void {
    clearInterval(this.timer);
    this.holdings.clear();
    this.channel?.close();
  }

  private track(holding: Holding): void {
    if (holding.names.length === 0) {
      this.holdings.delete(holding.holder);
      return;
    }
    this.holdings.set(holding.holder, holding);
    const everyMs = this.leases.durationMs / RENEWALS_PER_LEASE;
    this.timer ??= backgroundInterval(() => this.renew(), everyMs);
  }

  private renew(): void {
    const { thread, listener } = this;
    for (const { holder, names, token, term } of this.holdings.values()) {
      if (thread.isDead(token)) this.holdings.delete(holder);
      else if (token === thread.token || listener.isElected || term !== listener.term) {
        for (const name of names) void this.renewOne(name, holder);
      }
    }
    if (this.holdings.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private async renewOne(name: string, holder: string): Promise<void> {
    const lease = holder + name;
    if (this.unanswered.has(lease)) return;
    this.unanswered.add(lease);
    await this.leases.renew(name, holder).catch(ignore);
    this.unanswered.delete(lease);
  }
}
