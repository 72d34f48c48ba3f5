/** Finds the server for a key: the only one, or the primary that holds the key's slot. */

import { performance } from 'node:perf_hooks';
import { createClient } from 'redis';
import { ignore } from '../../../support/ignore.js';
import { withoutContext } from '../../../support/no-context.js';
import type { Need } from '../health/health.js';
import { RefusedError } from '../remote-store.js';
import {
  discard,
  ownOptions,
  type Client,
  type ClientOptions,
  type Command,
  type Lifetime,
} from './redis-connection.js';
import { Server, type ServerSettings } from './redis-server.js';

const SLOTS = 16384;
const DEFAULT_PORT = 6379;
const MOST_REDIRECTS = 8;
const MAP_LIFETIME_MS = 5000;
/** While requests fail, a replica may be about to take over. */
const SHORTEST_MAP_LIFETIME_MS = 200;

export interface Topology {
  send(need: Need, key: string, command: Command): Promise<unknown>;
  /** Every server that holds keys. For a `lookup`, not from an old map. */
  primaries(need: Need): Promise<Server[]>;
  close(): void;
}

/** How to connect to the servers that the user named, and to those that they announce. */
export interface Addresses {
  readonly seeds: ClientOptions[];
  nodeAt(host: string, port: number): ClientOptions;
}

/** What a `redis://` or `rediss://` URL says, in the words of node-redis. */
export function optionsInUrl(url: URL): ClientOptions {
  const host = url.hostname.replace(/^\[(.*)\]$/, '$1');
  const port = Number(url.port || DEFAULT_PORT);
  return {
    socket: { host, port, ...(url.protocol === 'rediss:' && { tls: true }) },
    ...(url.username && { username: decodeURIComponent(url.username) }),
    ...(url.password && { password: decodeURIComponent(url.password) }),
    ...(url.pathname.length > 1 && { database: Number(url.pathname.slice(1)) }),
  };
}

export function addressesOfUrl(url: URL): Addresses {
  const seed = optionsInUrl(url);
  return {
    seeds: [seed],
    nodeAt: (host, port) => ({ ...seed, socket: { ...seed.socket, host, port } }),
  };
}

/** A key's slot in a cluster: the CRC-16 (XMODEM) of its first `{tag}`, or else of all of it. */
function slotOf(key: string): number {
  const open = key.indexOf('{');
  const close = open < 0 ? -1 : key.indexOf('}', open);
  let crc = 0;
  for (const byte of Buffer.from(close > open + 1 ? key.slice(open + 1, close) : key)) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc % SLOTS;
}

/** From Redis 7 on, `details` holds pairs of a name and a value. */
type NodeReply = [host: Buffer | null, port: number, id: Buffer, details?: Buffer[]];
type SlotsReply = [first: number, last: number, primary: NodeReply][];
type SlotMap = { first: number; last: number; server: Server }[];

/** One server or a whole cluster, over connections of this library's own. */
export class OwnTopology implements Topology {
  private readonly servers = new Map<string, Server>();
  private readonly hosts = new WeakMap<Server, string>();
  /** The names that nodes announce beside their IP addresses, for TLS. */
  private readonly hostNames = new WeakMap<Server, string>();
  private readonly seeds: Server[];
  /** Empty unless the seeds belong to a cluster. */
  private map: SlotMap | undefined;
  private mappedAtMs = -Infinity;
  private mapping: Promise<SlotMap> | undefined;
  /** Never connected. `createClient` builds a class each time, which is slow; a copy does not. */
  private template: Client | undefined;
  private isRedirected = false;
  private isClosed = false;

  constructor(
    private readonly addresses: Addresses,
    private readonly settings: ServerSettings,
  ) {
    this.seeds = addresses.seeds.map((options) => this.serverFor(options));
  }

  async send(need: Need, key: string, command: Command): Promise<unknown> {
    // Awaited even when known, so that a later command cannot overtake one that had to wait.
    const map = await (this.map ?? this.remap(need));
    const slot = map.length > 0 ? slotOf(key) : 0;
    const owner = map.find(({ first, last }) => first <= slot && slot <= last);
    let server = owner?.server ?? this.seeds[0];
    for (let redirects = 0, isAsking = false; ; redirects++) {
      try {
        return await (isAsking
          ? server.sendAsking(need, command)
          : server.send(need, command, key));
      } catch (error) {
        const redirect = /^(MOVED|ASK) \d+ (.*):(\d+)$/.exec(RefusedError.replyIn(error));
        if (redirect) this.isRedirected = true;
        if (map.length > 0 || redirect) this.remapIfOlderThan(SHORTEST_MAP_LIFETIME_MS);
        if (!redirect || redirects === MOST_REDIRECTS) throw error;
        isAsking = redirect[1] === 'ASK';
        server = this.serverAt(redirect[2], Number(redirect[3]), server);
      }
    }
  }

  async primaries(need: Need): Promise<Server[]> {
    // Even an empty map is asked for again: a node of a cluster may have refused only for a while.
    const map = await (need === 'lookup' || !this.map ? this.remap(need) : this.map);
    if (map.length === 0) return [this.seeds[0]];
    const primaries = [...new Set(map.map(({ server }) => server))];
    const isHealthy = primaries.every(({ health }) => health.state === 'up');
    this.remapIfOlderThan(isHealthy ? MAP_LIFETIME_MS : SHORTEST_MAP_LIFETIME_MS);
    return primaries;
  }

  close(): void {
    this.isClosed = true;
    for (const server of this.servers.values()) server.close();
    if (this.template) discard(this.template);
  }

  private remapIfOlderThan(ageMs: number): void {
    if (performance.now() - this.mappedAtMs <= ageMs) return;
    withoutContext(() => this.remap('read').catch(ignore));
  }

  private remap(need: Need): Promise<SlotMap> {
    const isForWrite = need === 'write' || need === 'lookup';
    return (this.mapping ??= this.askForMap(isForWrite ? 'lookup' : 'read').finally(() => {
      this.mapping = undefined;
      this.mappedAtMs = performance.now();
    }));
  }

  private async askForMap(need: Need): Promise<SlotMap> {
    const known = [...new Set([...(this.map ?? []).map(({ server }) => server), ...this.seeds])];
    const rank = ({ health }: Server): number => (health.state === 'up' ? 0 : 1);
    let reason: unknown;
    for (const server of known.sort((a, b) => rank(a) - rank(b))) {
      try {
        return this.adopt((await server.send(need, ['CLUSTER', 'SLOTS'])) as SlotsReply, server);
      } catch (error) {
        // A lone server refuses the question. If it is in a cluster after all, MOVED will say so.
        const isCluster = this.isRedirected || !!this.map?.length;
        if (error instanceof RefusedError && !isCluster) return (this.map = []);
        reason = error;
      }
    }
    throw reason;
  }

  private adopt(ranges: SlotsReply, asked: Server): SlotMap {
    this.map = ranges.map(([first, last, [host, port, , details]]) => {
      const server = this.serverAt(host?.toString() ?? '', port, asked);
      const words = details?.map(String) ?? [];
      const hostName = words.find((_, i) => i % 2 === 1 && words[i - 1] === 'hostname');
      if (hostName) this.hostNames.set(server, hostName);
      return { first, last, server };
    });
    const inUse = new Set([...this.seeds, ...this.map.map(({ server }) => server)]);
    for (const [address, server] of this.servers) {
      if (inUse.has(server)) continue;
      server.close();
      this.servers.delete(address);
    }
    return this.map;
  }

  /** A node that does not know another's address gives none, or '?', and means its own. */
  private serverAt(host: string, port: number, announcer: Server): Server {
    const ownHost = host === '' || host === '?' ? this.hosts.get(announcer)! : host;
    return this.serverFor(this.addresses.nodeAt(ownHost, port));
  }

  private serverFor(options: ClientOptions): Server {
    const { host = 'localhost', port = DEFAULT_PORT } = options.socket ?? {};
    const address = `${host.includes(':') ? `[${host}]` : host}:${port}`;
    const known = this.servers.get(address);
    if (known) return known;
    const { password = '' } = options;
    const newClient = (lifetime: Lifetime): Client => {
      const name = this.hostNames.get(server) ?? this.hosts.get(this.seeds[0]);
      this.template ??= createClient({ RESP: 2 }) as unknown as Client;
      return this.template.duplicate({ ...ownOptions(options, lifetime, name), RESP: 2 });
    };
    const secrets = [password, encodeURIComponent(password)];
    const endpoint = { label: `Redis at ${address}`, secrets, newClient };
    const server = new Server(endpoint, this.settings);
    this.servers.set(address, server);
    this.hosts.set(server, host);
    if (this.isClosed) server.close();
    return server;
  }
}
