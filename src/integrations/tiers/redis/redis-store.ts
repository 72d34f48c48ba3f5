import { performance } from 'node:perf_hooks';
import { NAME_PATTERN, uniqueId } from '../format.js';
import type { Need } from '../health/health.js';
import { allOrFirstFailure } from '../in-flight.js';
import {
  NO_TAGS,
  REFUSE_ALL,
  REFUSE_NONE,
  type Claim,
  type Hearer,
  type Hearing,
  type RemoteStore,
  type Stored,
  type CheckedTags,
  type Write,
} from '../remote-store.js';
import { WriteOrder } from '../write-order.js';
import type { Command } from './redis-connection.js';
import { Keyspace } from './redis-keyspace.js';
import * as scripts from './redis-scripts.js';
import type { Server } from './redis-server.js';
import { Subscriber } from './redis-subscriber.js';
import type { Topology } from './redis-topology.js';
import { decodeStamp, encodeStamp } from './tags/stamps.js';
import { TagListings } from './tags/tag-listings.js';

/** How often a reader follows an entry that is replaced while it checks the tags. */
const MOST_REREADS = 8;

type ClaimReply = [
  state: number,
  digestOrCommitToken: Buffer,
  record?: Buffer,
  leftMs?: number,
  stamp?: Buffer,
];

export interface RedisSettings {
  prefix: string;
  ttlMs: number;
  timeoutMs: number;
  leaseMs: number;
}

export class RedisStore implements RemoteStore {
  readonly identity: string;
  readonly ttlMs: number;
  readonly timeoutMs: number;
  readonly leases: NonNullable<RemoteStore['leases']>;
  readonly tags: NonNullable<RemoteStore['tags']>;
  private readonly keys: Keyspace;
  private readonly listings: TagListings;
  private readonly order = new WriteOrder();
  private readonly leaseMs: string;

  constructor(
    private readonly topology: Topology,
    { prefix, ttlMs, timeoutMs, leaseMs }: RedisSettings,
  ) {
    this.identity = `redis:${prefix}`;
    this.ttlMs = ttlMs;
    this.timeoutMs = timeoutMs;
    this.keys = new Keyspace(topology, prefix);
    this.listings = new TagListings(this.keys);
    this.leaseMs = String(Math.ceil(leaseMs));
    this.leases = {
      durationMs: leaseMs,
      renew: async (name, holder) => {
        await this.keys.run('share', scripts.RENEW, name, [holder, this.leaseMs]);
      },
      release: async (name, holder) => {
        // A full server still takes this, since it only deletes.
        await this.keys.run('read', scripts.RELEASE, name, [holder]);
      },
    };
    this.tags = {
      mark: () => this.listings.mark(),
      invalidate: (tags, message) =>
        this.order.afterAll(() => this.listings.invalidate(tags, message)),
    };
  }

  async read(name: string): Promise<Stored | undefined> {
    const claim = await this.ask(name, '', REFUSE_NONE);
    return claim?.state === 'found' ? claim.stored : undefined;
  }

  async claim(name: string, holder: string, refused: string): Promise<Claim> {
    return (await this.ask(name, holder, refused))!;
  }

  commit(name: string, commitToken: string, write: Write): Promise<boolean> {
    return this.store('share', name, write, (args) =>
      this.keys.run('share', scripts.COMMIT, name, [...args, Buffer.from(commitToken, 'latin1')]),
    );
  }

  async put(name: string, write: Write): Promise<void> {
    const put = (): Promise<boolean> =>
      this.store('write', name, write, (args) => this.keys.write(scripts.PUT, name, args));
    await (write.tagging || this.order.isWriting(name) ? this.order.run(name, put) : put());
  }

  remove(name: string, message: Buffer): Promise<void> {
    const remove = async (): Promise<void> => {
      const removed = await this.keys.write(scripts.REMOVE, name, [this.keys.channel, message]);
      await this.listings.unlist(name, decodeStamp(removed));
    };
    return this.order.isWriting(name) ? this.order.run(name, remove) : remove();
  }

  /**
   * A load that began earlier has its commit token in a key by now, and SCAN finds every key that
   * exists throughout. Each server announces the end of its own sweep, so one message follows them all.
   */
  clear(message: Buffer): Promise<void> {
    return this.order.afterAll(async () => {
      const primaries = await this.topology.primaries('lookup');
      await allOrFirstFailure(primaries.map((server) => this.sweep(server, message)));
    });
  }

  listen(hearer: Hearer): Hearing {
    return new Subscriber(this.topology, this.keys.channel, this.timeoutMs, hearer);
  }

  close(): void {
    this.topology.close();
  }

  private async sweep(server: Server, message: Buffer): Promise<void> {
    const { keys, listings } = this;
    for await (const names of keys.namesOn(server)) {
      await Promise.all(
        names.map((name) =>
          NAME_PATTERN.test(name) ? keys.send('write', 'UNLINK', name) : listings.clearKey(name),
        ),
      );
    }
    await server.send('write', ['PUBLISH', keys.channel, message]);
  }

  private async ask(name: string, holder: string, refused: string): Promise<Claim | undefined> {
    const need = holder === '' ? 'read' : 'share';
    for (let rereads = 0; ; rereads++) {
      const askedAtMs = performance.now();
      const reply = await this.keys.run(need, scripts.CLAIM, name, [refused, holder, this.leaseMs]);
      const [state, id, record, leftMs = -1, stamp] = reply as ClaimReply;
      if (state === scripts.ABSENT) return undefined;
      if (state === scripts.BUSY) return { state: 'busy', stamp: String(id) };
      if (state === scripts.GRANTED) {
        // A failure here must not lose the commit token.
        const tags = await this.standingTags(name, stamp).catch(() => undefined);
        const old = record && tags && { record, tags };
        return { state: 'granted', commitToken: id.toString('latin1'), old };
      }
      const tags = await this.standingTags(name, stamp);
      if (tags) {
        const expiresAtMs = leftMs < 0 ? Infinity : askedAtMs + leftMs;
        return {
          state: 'found',
          stored: { record: record!, tags, stamp: String(id), expiresAtMs },
        };
      }
      refused = rereads < MOST_REREADS ? String(id) : REFUSE_ALL;
    }
  }

  /** An entry's tags, unless it has ceased to count. */
  private async standingTags(
    name: string,
    reply: Buffer | undefined,
  ): Promise<CheckedTags | undefined> {
    const stamp = decodeStamp(reply);
    return stamp && (await this.listings.isListed(name, stamp)) ? stamp.tags : undefined;
  }

  /** `send` gives the stamp that it replaced, or nil if it did not store. */
  private store(
    need: Need,
    name: string,
    { record, ttlMs, message, tagging }: Write,
    send: (args: Command) => Promise<unknown>,
  ): Promise<boolean> {
    const id = uniqueId();
    const stamp = encodeStamp({ id, tags: tagging?.tags ?? NO_TAGS });
    const store = async (): Promise<boolean> => {
      const ttl = scripts.ttlArgument(ttlMs);
      const replaced = await send([record, stamp, ttl, this.keys.channel, message ?? '']);
      await this.listings.unlist(name, decodeStamp(replaced));
      return replaced !== null;
    };
    return tagging ? this.listings.write(need, { ...tagging, name, id, ttlMs }, store) : store();
  }
}
