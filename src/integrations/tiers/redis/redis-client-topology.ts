/** Reaches Redis through a client that the user has made, and connects and closes. */

import { setTimeout as sleep } from 'node:timers/promises';
import {
  COMMAND_OPTIONS,
  BorrowedServer,
  type Client,
  type Command,
  type Lender,
  type Server,
} from './redis-server.js';
import { slotOf, type Topology } from './redis-topology.js';
import { TierError } from '../remote-store.js';

const CONNECT_POLL_MS = 5;

/** The user's client for one server. */
export class ClientTopology implements Topology {
  readonly secrets: string[];
  private readonly server: BorrowedServer;
  private connected: Promise<void> | undefined;

  constructor(
    private readonly client: Client,
    private readonly timeoutMs: number,
  ) {
    const lender: Lender = {
      obstacle: () => (client.isReady ? undefined : notConnected(client)),
      send: (command) => client.sendCommand(command, COMMAND_OPTIONS),
      newClient: (socket) => duplicate(client, socket),
    };
    this.secrets = [client.options?.password ?? ''];
    this.server = new BorrowedServer('Redis', lender, timeoutMs, this.secrets);
  }

  async send(_key: string, command: Command, insist: boolean): Promise<unknown> {
    const { client } = this;
    await (this.connected ??= waitWhile(() => client.isOpen && !client.isReady, this.timeoutMs));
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
  readonly isReady?: boolean;
  readonly masters: ClusterNode[];
  readonly slots: ({ master: ClusterNode } | undefined)[];
  nodeClient(node: ClusterNode): Client | Promise<Client>;
  sendCommand(key: string, isReadonly: false, command: Command, options: object): Promise<unknown>;
}

/** The user's cluster client. It does the routing; each node is given up on by itself. */
export class ClusterClientTopology implements Topology {
  readonly secrets: string[] = [];
  private readonly servers = new Map<string, BorrowedServer>();
  private connected: Promise<void> | undefined;

  constructor(
    private readonly cluster: ClusterClient,
    private readonly timeoutMs: number,
  ) {}

  async send(key: string, command: Command, insist: boolean): Promise<unknown> {
    await this.firstConnection();
    const node = this.cluster.slots[slotOf(key)]?.master;
    if (!node) throw new TierError('Redis', notConnected(this.cluster), false);
    const routed = (): Promise<unknown> =>
      this.cluster.sendCommand(key, false, command, COMMAND_OPTIONS);
    return this.serverOf(node).send(command, insist, routed);
  }

  async primaries(): Promise<Server[]> {
    await this.firstConnection();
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

  private firstConnection(): Promise<void> {
    const { cluster } = this;
    // Older clients have no `isReady`.
    const isConnecting = (): boolean =>
      cluster.isOpen && !(cluster.isReady ?? cluster.masters.length > 0);
    return (this.connected ??= waitWhile(isConnecting, this.timeoutMs));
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
      send: async (command) =>
        (await cluster.nodeClient(node()!)).sendCommand(command, COMMAND_OPTIONS),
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

/** Gives a `connect()` that the program has not awaited the time to finish. */
async function waitWhile(isConnecting: () => boolean, timeoutMs: number): Promise<void> {
  for (let waitedMs = 0; isConnecting() && waitedMs < timeoutMs; waitedMs += CONNECT_POLL_MS) {
    await sleep(CONNECT_POLL_MS, undefined, { ref: false });
  }
}
