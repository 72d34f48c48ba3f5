import { performance } from 'node:perf_hooks';
import { NAME_PATTERN, uniqueId } from '../format.js';
import * as scripts from './redis-scripts.js';
import { RefusedError, type Command, type Server } from './redis-server.js';
import { Subscriber } from './redis-subscriber.js';
import type { Topology } from './redis-topology.js';
import {
  REFUSE_NONE,
  type Claim,
  type Hearer,
  type RemoteStore,
  type Stored,
} from '../remote-store.js';

const KEYS_PER_SCAN = '1000';
/** About 3,000 years. A longer life counts as endless, and so stays exact in Lua's numbers. */
const LONGEST_TTL_MS = 1e14;

type ClaimReply = [state: number, stampOrTicket: Buffer, record: Buffer, leftMs: number];

export interface RedisSettings {
  prefix: string;
  ttlMs: number;
  timeoutMs: number;
  leaseMs: number;
}

/** Entries at `prefix:name`, and messages on the channel `prefix:tc`. */
export class RedisStore implements RemoteStore {
  readonly identity: string;
  readonly ttlMs: number;
  readonly timeoutMs: number;
  readonly leases: NonNullable<RemoteStore['leases']>;
  private readonly keyStart: string;
  private readonly channel: string;
  private readonly leaseMs: string;

  constructor(
    private readonly topology: Topology,
    { prefix, ttlMs, timeoutMs, leaseMs }: RedisSettings,
  ) {
    this.identity = `redis:${prefix}`;
    this.ttlMs = ttlMs;
    this.timeoutMs = timeoutMs;
    this.keyStart = `${prefix}:`;
    this.channel = `${prefix}:tc`;
    this.leaseMs = String(Math.ceil(leaseMs));
    this.leases = {
      durationMs: leaseMs,
      renew: async (name, holder) => {
        await this.call(scripts.RENEW, name, [holder, this.leaseMs]);
      },
      release: async (name, holder) => {
        await this.call(scripts.RELEASE, name, [holder]);
      },
    };
  }

  async read(name: string): Promise<Stored | undefined> {
    const claim = await this.ask(name, '', REFUSE_NONE);
    return claim?.state === 'found' ? claim.stored : undefined;
  }

  async claim(name: string, holder: string, refused: string): Promise<Claim> {
    return (await this.ask(name, holder, refused))!;
  }

  async commit(
    name: string,
    ticket: string,
    record: Buffer,
    ttlMs: number,
    message?: Buffer,
  ): Promise<boolean> {
    const args = [...this.storing(record, ttlMs, message), Buffer.from(ticket, 'latin1')];
    return (await this.call(scripts.COMMIT, name, args)) === 1;
  }

  put(name: string, record: Buffer, ttlMs: number, message: Buffer): Promise<void> {
    return this.write(scripts.PUT, name, this.storing(record, ttlMs, message));
  }

  remove(name: string, message: Buffer): Promise<void> {
    return this.write(scripts.REMOVE, name, [this.channel, message]);
  }

  /**
   * A load that began earlier has its ticket in a key by now, and SCAN finds every key that exists
   * throughout. Each server announces the end of its own sweep, so one message follows them all.
   */
  async clear(message: Buffer): Promise<void> {
    const primaries = await this.topology.primaries(true);
    const sweeps = await Promise.allSettled(primaries.map((server) => this.sweep(server, message)));
    for (const sweep of sweeps) if (sweep.status === 'rejected') throw sweep.reason;
  }

  listen(hearer: Hearer): () => void {
    const subscriber = new Subscriber(this.topology, this.channel, this.timeoutMs, hearer);
    return () => subscriber.stop();
  }

  close(): void {
    this.topology.close();
  }

  private async sweep(server: Server, message: Buffer): Promise<void> {
    const pattern = `${this.keyStart.replace(/[*?[\]\\]/g, '\\$&')}tc:*`;
    let cursor = '0';
    do {
      const command = ['SCAN', cursor, 'MATCH', pattern, 'COUNT', KEYS_PER_SCAN];
      const [next, found] = (await server.send(command, true)) as [Buffer, Buffer[]];
      // The pattern also matches the keys of a longer prefix that starts the same way.
      const keys = found
        .map(String)
        .filter((key) => NAME_PATTERN.test(key.slice(this.keyStart.length)));
      await Promise.all(keys.map((key) => this.topology.send(key, ['UNLINK', key], true)));
      cursor = String(next);
    } while (cursor !== '0');
    await server.send(['PUBLISH', this.channel, message], true);
  }

  private async ask(name: string, holder: string, refused: string): Promise<Claim | undefined> {
    const askedAtMs = performance.now();
    const reply = await this.call(scripts.CLAIM, name, [refused, holder, this.leaseMs]);
    const [state, id, record, leftMs] = reply as ClaimReply;
    if (state === scripts.ABSENT) return undefined;
    if (state === scripts.GRANTED) {
      return { state: 'granted', ticket: id.toString('latin1'), oldRecord: record };
    }
    if (state === scripts.BUSY) return { state: 'busy', stamp: String(id) };
    const expiresAtMs = leftMs < 0 ? Infinity : askedAtMs + leftMs;
    return { state: 'found', stored: { record, stamp: String(id), expiresAtMs } };
  }

  private storing(record: Buffer, ttlMs: number, message: Buffer | undefined): Command {
    const ttl = ttlMs > LONGEST_TTL_MS ? '' : String(Math.ceil(ttlMs));
    return [record, uniqueId(), ttl, this.channel, message ?? ''];
  }

  private async call(script: scripts.Script, name: string, args: Command): Promise<unknown> {
    const key = this.keyStart + name;
    try {
      return await this.topology.send(key, ['EVALSHA', script.sha1, '1', key, ...args], false);
    } catch (error) {
      if (!RefusedError.replyIn(error).startsWith('NOSCRIPT')) throw error;
      return this.topology.send(key, ['EVAL', script.source, '1', key, ...args], false);
    }
  }

  /** Sends the whole script: a second try after NOSCRIPT would let a later write overtake this. */
  private async write(script: scripts.Script, name: string, args: Command): Promise<void> {
    const key = this.keyStart + name;
    await this.topology.send(key, ['EVAL', script.source, '1', key, ...args], true);
  }
}
