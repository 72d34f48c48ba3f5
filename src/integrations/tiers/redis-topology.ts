/** Finds the server for a key: the only one, or the primary that holds the key's slot. */

import { performance } from 'node:perf_hooks';
import { createClient } from 'redis';
import {
  AS_BUFFERS,
  BorrowedServer,
  OwnServer,
  RefusedError,
  type Client,
  type Command,
  type Lender,
  type Server,
} from './redis-server.js';
import { ignore, TierError } from './remote-store.js';

const SLOTS = 16384;
const MOST_REDIRECTS = 8;
const MAP_LIFETIME_MS = 5000;
const SHORTEST_MAP_LIFETIME_MS = 200;

export interface Topology {
  /** Text that no error may show. */
  readonly secrets: string[];
  send(key: string, command: Command, insist: boolean): Promise<unknown>;
  /** Every server that holds keys. With `isFresh`, not from an old map. */
  primaries(isFresh: boolean): Promise<Server[]>;
  close(): void;
}

/** A key's slot in a cluster: the CRC-16 (XMODEM) of its first `{tag}`, or else of all of it. */
export function slotOf(key: string): number {
  const open = key.indexOf('{');
  const close = open < 0 ? -1 : key.indexOf('}', open);
  let crc = 0;
  for (const byte of Buffer.from(close > open + 1 ? key.slice(open + 1, close) : key)) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc % SLOTS;
}

type SlotsReply = [first: number, last: number, primary: [host: Buffer | null, port: number]][];
type SlotMap = { first: number; last: number; server: OwnServer }[];

/**
 * The server at a URL, and the rest of its cluster if it has one. node-redis's cluster client does not
 * fit here: it keeps a process alive, and has no way to give up on one hanging node alone.
 */
export class UrlTopology implements Topology {
  readonly secrets: string[];
  private readonly servers = new Map<string, OwnServer>();
  private readonly hosts = new WeakMap<Server, string>();
  private readonly seed: OwnServer;
  /** Empty unless the seed belongs to a cluster. */
  private map: SlotMap | undefined;
  private mappedAtMs = -Infinity;
  private mapping: Promise<SlotMap> | undefined;
  private isClosed = false;

  constructor(
    private readonly url: URL,
    private readonly timeoutMs: number,
  ) {
    this.secrets = [url.password, decodeURIComponent(url.password)];
    this.seed = this.serverAt(url.hostname, Number(url.port || 6379));
  }

  async send(key: string, command: Command, insist: boolean): Promise<unknown> {
    // Awaited even when known, so that a later command cannot overtake one that had to wait.
    const map = await (this.map ?? this.remap(insist));
    const slot = map.length > 0 ? slotOf(key) : 0;
    let server = map.find(({ first, last }) => first <= slot && slot <= last)?.server ?? this.seed;
    for (let redirects = 0, isAsking = false; ; redirects++) {
      try {
        return await (isAsking ? server.sendAsking(command, insist) : server.send(command, insist));
      } catch (error) {
        const reply = error instanceof RefusedError ? error.reply : '';
        const redirect = /^(MOVED|ASK) \d+ (.*):(\d+)$/.exec(reply);
        if (map.length > 0 || redirect) this.remapIfOlderThan(SHORTEST_MAP_LIFETIME_MS);
        if (!redirect || redirects === MOST_REDIRECTS) throw error;
        isAsking = redirect[1] === 'ASK';
        server = this.serverAt(redirect[2] || this.hosts.get(server)!, Number(redirect[3]));
      }
    }
  }

  async primaries(isFresh: boolean): Promise<Server[]> {
    const isStale = this.map === undefined || (isFresh && this.map.length > 0);
    const map = await (isStale ? this.remap(isFresh) : this.map!);
    if (map.length === 0) return [this.seed];
    this.remapIfOlderThan(MAP_LIFETIME_MS);
    return [...new Set(map.map(({ server }) => server))];
  }

  close(): void {
    this.isClosed = true;
    for (const server of this.servers.values()) server.close();
  }

  private remapIfOlderThan(ageMs: number): void {
    if (performance.now() - this.mappedAtMs > ageMs) this.remap(false).catch(ignore);
  }

  private remap(insist: boolean): Promise<SlotMap> {
    return (this.mapping ??= this.askForMap(insist).finally(() => {
      this.mapping = undefined;
      this.mappedAtMs = performance.now();
    }));
  }

  private async askForMap(insist: boolean): Promise<SlotMap> {
    let reason: unknown;
    for (const server of new Set([...(this.map ?? []).map((range) => range.server), this.seed])) {
      try {
        const ranges = (await server.send(['CLUSTER', 'SLOTS'], insist)) as SlotsReply;
        return this.adopt(ranges, this.hosts.get(server)!);
      } catch (error) {
        // A lone server refuses the question. If it is in a cluster after all, MOVED will say so.
        if (error instanceof RefusedError && !this.map?.length) return (this.map = []);
        reason = error;
      }
    }
    throw reason;
  }

  private adopt(ranges: SlotsReply, askedHost: string): SlotMap {
    this.map = ranges.map(([first, last, [host, port]]) => {
      return { first, last, server: this.serverAt(host?.toString() || askedHost, port) };
    });
    const inUse = new Set([this.seed, ...this.map.map(({ server }) => server)]);
    for (const [address, server] of this.servers) {
      if (inUse.has(server)) continue;
      server.close();
      this.servers.delete(address);
    }
    return this.map;
  }

  private serverAt(host: string, port: number): OwnServer {
    const address = `${/^[^[].*:|^:/.test(host) ? `[${host}]` : host}:${port}`;
    let server = this.servers.get(address);
    if (server) return server;
    const url = Object.assign(new URL(this.url), { host: address }).href;
    const newClient = (socket: object): Client =>
      createClient({ url, socket, RESP: 2, disableClientInfo: true }) as unknown as Client;
    server = new OwnServer(`Redis at ${address}`, newClient, this.timeoutMs, this.secrets);
    this.servers.set(address, server);
    this.hosts.set(server, host);
    if (this.isClosed) server.close();
    return server;
  }
}

/** The user's client for one server. */
export class ClientTopology implements Topology {
  readonly secrets: string[];
  private readonly server: BorrowedServer;

  constructor(client: Client, timeoutMs: number) {
    const lender: Lender = {
      obstacle: () => (client.isReady ? undefined : notConnected(client)),
      send: (command) => client.sendCommand(command, AS_BUFFERS),
      newClient: (socket) => duplicate(client, socket),
    };
    this.secrets = [client.options?.password ?? ''];
    this.server = new BorrowedServer('Redis', lender, timeoutMs, this.secrets);
  }

  send(_key: string, command: Command, insist: boolean): Promise<unknown> {
    return this.server.send(command, insist);
  }

  async primaries(): Promise<Server[]> {
    return [this.server];
  }

  close(): void {
    this.server.close();
  }
}

interface ClusterNode {
  readonly address: string;
  readonly client?: Partial<Client>;
  /** Set during the first attempt to connect. */
  readonly connectPromise?: unknown;
}

/** What is used of a node-redis cluster client. */
export interface ClusterClient {
  readonly isOpen: boolean;
  readonly masters: ClusterNode[];
  readonly slots: ({ master: ClusterNode } | undefined)[];
  nodeClient(node: ClusterNode): Client | Promise<Client>;
  sendCommand(key: string, isReadonly: false, command: Command, options: object): Promise<unknown>;
}

/** The user's cluster client. It does the routing; each node is given up on by itself. */
export class ClusterClientTopology implements Topology {
  readonly secrets: string[] = [];
  private readonly servers = new Map<string, BorrowedServer>();

  constructor(
    private readonly cluster: ClusterClient,
    private readonly timeoutMs: number,
  ) {}

  async send(key: string, command: Command, insist: boolean): Promise<unknown> {
    const node = this.cluster.slots[slotOf(key)]?.master;
    if (!node) throw new TierError('Redis', notConnected(this.cluster), false);
    const routed = (): Promise<unknown> =>
      this.cluster.sendCommand(key, false, command, AS_BUFFERS);
    return this.serverOf(node).send(command, insist, routed);
  }

  async primaries(): Promise<Server[]> {
    const { masters } = this.cluster;
    if (masters.length === 0) throw new TierError('Redis', notConnected(this.cluster), false);
    const addresses = new Set(masters.map(({ address }) => address));
    for (const [address, server] of this.servers) {
      if (!addresses.has(address) && this.servers.delete(address)) server.close();
    }
    return [...new Set(masters.map((node) => this.serverOf(node)))];
  }

  close(): void {
    for (const server of this.servers.values()) server.close();
  }

  private serverOf({ address }: ClusterNode): BorrowedServer {
    let server = this.servers.get(address);
    if (server) return server;
    const { cluster } = this;
    const node = (): ClusterNode | undefined =>
      cluster.masters.find((master) => master.address === address);
    const lender: Lender = {
      obstacle: () => {
        const { client, connectPromise } = node() ?? {};
        const isReconnecting = client?.isReady === false && !connectPromise;
        return cluster.isOpen && !isReconnecting ? undefined : notConnected(cluster);
      },
      send: async (command) => (await cluster.nodeClient(node()!)).sendCommand(command, AS_BUFFERS),
      newClient: async (socket) => duplicate(await cluster.nodeClient(node()!), socket),
    };
    server = new BorrowedServer(`Redis at ${address}`, lender, this.timeoutMs, this.secrets);
    this.servers.set(address, server);
    return server;
  }
}

function duplicate(client: Client, socket: object): Client {
  return client.duplicate({
    socket: { ...client.options?.socket, ...socket },
    clientSideCache: undefined,
    pingInterval: undefined,
  });
}

function notConnected(client: { isOpen: boolean }): string {
  return client.isOpen
    ? 'the client is not connected at the moment'
    : 'the client is closed (await its connect() before using the cache)';
}
