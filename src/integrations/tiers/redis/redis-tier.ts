import { hasMethods, invalidOption } from '../../../support/validation.js';
import type { CacheError } from '../../../support/errors.js';
import type { Duration } from '../../../support/units.js';
import { addressesOfCluster, ClientTopology, type ClusterClient } from './redis-client-topology.js';
import type { Client } from './redis-connection.js';
import type { ServerSettings } from './redis-server.js';
import { RedisStore } from './redis-store.js';
import { addressesOfUrl, OwnTopology, type Topology } from './redis-topology.js';
import { checkOptionNames, DEFAULT_TIMEOUT_MS, delayMsOf, ttlMsOf } from '../tier-options.js';
import type { RemoteTier, TierOptions } from '../types.js';

const DEFAULT_LEASE_MS = 3000;

/** The options of `redisTier`. Give either `url` or `client`. */
export interface RedisTierOptions extends TierOptions {
  /** `redis://` or `rediss://`: one server, or any node of a cluster. */
  url?: string | undefined;
  /** Your own connected client, from node-redis's `createClient` or `createCluster`. Never closed. */
  client?: { readonly isOpen: boolean; sendCommand(...args: never[]): unknown };
  /** Starts every key of this cache in Redis. Processes with the same prefix share entries. */
  prefix: string;
  /** How long others wait for a loading process that has gone silent. Default: three seconds. */
  lease?: Duration;
}

/**
 * Puts Redis or Redis Cluster behind a cache: one load per key among all processes, and writes that
 * reach every process's shared memory. Without `ttl`, entries in Redis never expire.
 *
 * @example
 * redisTier({ url: process.env.REDIS_URL, prefix: 'users', ttl: '1h' })
 */
export function redisTier(options: RedisTierOptions): RemoteTier {
  checkOptionNames('redisTier', options, ['url', 'client', 'prefix', 'ttl', 'timeout', 'lease']);
  const { url, client, prefix } = options;
  if ((url === undefined) === (client === undefined)) {
    throw invalid("needs either url, such as 'redis://host:6379', or client, and not both");
  }
  if (typeof prefix !== 'string' || prefix === '' || !prefix.isWellFormed()) {
    throw invalid("needs a prefix, such as 'users': some text that no other cache in Redis uses");
  }
  const settings = {
    prefix,
    spareKey: `${prefix}:tc:probe`,
    ttlMs: ttlMsOf(options.ttl),
    timeoutMs: delayMsOf('timeout', options.timeout, DEFAULT_TIMEOUT_MS),
    leaseMs: delayMsOf('lease', options.lease, DEFAULT_LEASE_MS),
  };
  const connect = url === undefined ? throughClient(client) : throughUrl(url);
  return { kind: 'redis', open: () => new RedisStore(connect(settings), settings) };
}

function throughUrl(text: string): (settings: ServerSettings) => Topology {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const isUsable =
    url !== undefined &&
    /^rediss?:$/.test(url.protocol) &&
    url.hostname !== '' &&
    /^(\/\d*)?$/.test(url.pathname) &&
    isPercentEncoded(url.username + url.password);
  if (isUsable) return (settings) => new OwnTopology(addressesOfUrl(url), settings);
  throw invalid(
    'needs a url like redis[s]://[[user]:password@]host[:port][/database], with a percent-encoded ' +
      'password. For anything else, such as a Unix socket, pass your own client',
  );
}

function throughClient(client: unknown): (settings: ServerSettings) => Topology {
  const shape = Object(client) as Partial<Client & ClusterClient>;
  const misfit = misfitOf(shape);
  if (misfit !== undefined) {
    throw invalid(
      `cannot use ${misfit}. Pass a client from createClient or createCluster, or a url`,
    );
  }
  if (typeof shape.nodeClient === 'function') {
    const addresses = addressesOfCluster(client as ClusterClient);
    if (addresses.seeds.length === 0) throw invalid('needs a cluster client that has rootNodes');
    return (settings) => new OwnTopology(addresses, settings);
  }
  if (hasMethods(client, ['sendCommand', 'duplicate', 'subscribe', 'unref'])) {
    return (settings) => new ClientTopology(client as Client, settings);
  }
  throw invalid("needs a client from node-redis's createClient or createCluster, or else a url");
}

/** The name of a Redis client that cannot work, if this is one. */
function misfitOf(client: Partial<Client>): string | undefined {
  // Versions after 4, which have `destroy`, ignore the option.
  if (client.options?.legacyMode && !client.destroy) {
    return 'a client in legacyMode, whose commands return no promise';
  }
  if (client.constructor?.name === 'RedisLegacyClient') {
    return 'what legacy() returns, which is legacyMode, since its commands return no promise';
  }
  if ('getSentinelNode' in client) return 'a Sentinel client';
  if ('totalClients' in client) return 'a client pool, which does not keep commands in order';
  if ('defineCommand' in client) return 'an ioredis client, only those of node-redis';
  if ('then' in client) return 'a promise of a client, which you must await';
  return undefined;
}

function isPercentEncoded(text: string): boolean {
  try {
    decodeURIComponent(text);
    return true;
  } catch {
    return false;
  }
}

function invalid(complaint: string): CacheError {
  return invalidOption(`redisTier ${complaint}.`);
}
