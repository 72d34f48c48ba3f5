/** Reaches Redis by a client that the user has made, and connects and closes. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Need } from '../health/health.js';
import { BorrowedServer } from './redis-borrowed.js';
import type { Client, ClientOptions, Command } from './redis-connection.js';
import type { Server, ServerSettings } from './redis-server.js';
import { optionsInUrl, type Addresses, type Topology } from './redis-topology.js';

const CONNECT_POLL_MS = 5;

/** The user's client for one server. */
export class ClientTopology implements Topology {
  private readonly server: BorrowedServer;
  private connected: Promise<void> | undefined;

  constructor(
    private readonly client: Client,
    private readonly settings: ServerSettings,
  ) {
    this.server = new BorrowedServer(client, settings);
  }

  async send(need: Need, key: string, command: Command): Promise<unknown> {
    await (this.connected ??= this.firstConnection());
    return this.server.send(need, command, key);
  }

  async primaries(): Promise<Server[]> {
    return [this.server];
  }

  close(): void {
    this.server.close();
  }

  /** Gives a `connect()` that the program has not awaited the time to finish. */
  private async firstConnection(): Promise<void> {
    const { client, server, settings } = this;
    for (let waitedMs = 0; waitedMs < settings.timeoutMs; waitedMs += CONNECT_POLL_MS) {
      if (client.isReady || !client.isOpen || server.health.state === 'down') return;
      await sleep(CONNECT_POLL_MS, undefined, { ref: false });
    }
  }
}

type NodeAddress = { host: string; port: number };

interface ClusterOptions {
  rootNodes: ClientOptions[];
  defaults?: ClientOptions;
  nodeAddressMap?: Record<string, NodeAddress> | ((address: string) => NodeAddress | undefined);
}

/** What is used of a node-redis cluster client. */
export interface ClusterClient {
  readonly _options?: ClusterOptions;
  nodeClient(node: never): unknown;
  duplicate(): unknown;
}

/**
 * A cluster client lends only its settings. Its map of the slots cannot be made to refresh, so it
 * would not show a node that was added, nor before version 6 a replica that was promoted.
 */
export function addressesOfCluster(cluster: ClusterClient): Addresses {
  const { rootNodes, defaults = {}, nodeAddressMap: map } = optionsOfCluster(cluster);
  const withDefaults = (options: ClientOptions): ClientOptions => {
    const merged = { ...defaults, ...options, socket: { ...defaults.socket, ...options.socket } };
    if (!merged.url) return merged;
    const inUrl = optionsInUrl(new URL(merged.url));
    return { ...merged, ...inUrl, socket: { ...merged.socket, ...inUrl.socket } };
  };
  return {
    seeds: rootNodes.map(withDefaults),
    nodeAt(host, port) {
      const address = `${host}:${port}`;
      const mapped = typeof map === 'function' ? map(address) : map?.[address];
      const node = withDefaults({});
      return { ...node, socket: { ...node.socket, ...(mapped ?? { host, port }) } };
    },
  };
}

/** Older clients show their options only to the constructor that `duplicate` calls. */
function optionsOfCluster(cluster: ClusterClient): ClusterOptions {
  if (cluster._options) return cluster._options;
  const prototype = Object.getPrototypeOf(cluster) as object;
  const constructor = function (options: ClusterOptions): ClusterOptions {
    return options;
  };
  Object.setPrototypeOf(cluster, Object.create(prototype, { constructor: { value: constructor } }));
  try {
    return cluster.duplicate() as ClusterOptions;
  } finally {
    Object.setPrototypeOf(cluster, prototype);
  }
}
