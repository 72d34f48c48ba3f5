/** Finds the server for a key: the only one, or the primary that holds the key's slot. */

import { performance } from 'node:perf_hooks';
import { createClient } from 'redis';
import { OwnServer, RefusedError, type Client, type Command, type Server } from './redis-server.js';
import { ignore } from '../remote-store.js';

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
  private templateClient: Client | undefined;
  private isRedirected = false;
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
        const redirect = /^(MOVED|ASK) \d+ (.*):(\d+)$/.exec(RefusedError.replyIn(error));
        if (redirect) this.isRedirected = true;
        if (map.length > 0 || redirect) this.remapIfOlderThan(SHORTEST_MAP_LIFETIME_MS);
        if (!redirect || redirects === MOST_REDIRECTS) throw error;
        isAsking = redirect[1] === 'ASK';
        server = this.serverAt(redirect[2] || this.hosts.get(server)!, Number(redirect[3]));
      }
    }
  }

  async primaries(isFresh: boolean): Promise<Server[]> {
    // Even an empty map is asked for again: a node of a cluster may have refused only for a while.
    const map = await (isFresh || !this.map ? this.remap(isFresh) : this.map);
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
        const isCluster = this.isRedirected || !!this.map?.length;
        if (error instanceof RefusedError && !isCluster) return (this.map = []);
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

  /** Never connected. `createClient` builds a class for each new url, which is slow; a copy does not. */
  private template(): Client {
    const options = { url: this.url.href, RESP: 2, disableClientInfo: true } as const;
    return (this.templateClient ??= createClient(options) as unknown as Client);
  }

  private serverAt(host: string, port: number): OwnServer {
    const address = `${/^[^[].*:|^:/.test(host) ? `[${host}]` : host}:${port}`;
    let server = this.servers.get(address);
    if (server) return server;
    const url = Object.assign(new URL(this.url), { host: address }).href;
    const newClient = (socket: object): Client => this.template().duplicate({ url, socket });
    server = new OwnServer(`Redis at ${address}`, newClient, this.timeoutMs, this.secrets);
    this.servers.set(address, server);
    this.hosts.set(server, host);
    if (this.isClosed) server.close();
    return server;
  }
}
