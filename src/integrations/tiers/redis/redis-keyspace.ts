import type { Need } from '../health/health.js';
import { RefusedError } from '../remote-store.js';
import type { Command } from './redis-connection.js';
import type { Script } from './redis-scripts.js';
import type { Server } from './redis-server.js';
import type { Topology } from './redis-topology.js';

const KEYS_PER_SCAN = '1000';

/** One cache's part of Redis: keys at `prefix:name`, and the channel `prefix:tc`. */
export class Keyspace {
  readonly channel: string;
  private readonly keyStart: string;

  constructor(
    private readonly topology: Topology,
    prefix: string,
  ) {
    this.keyStart = `${prefix}:`;
    this.channel = `${prefix}:tc`;
  }

  send(need: Need, command: string, name: string, ...args: Command): Promise<unknown> {
    const key = this.keyStart + name;
    return this.topology.send(need, key, [command, key, ...args]);
  }

  async run(need: Need, script: Script, name: string, args: Command = []): Promise<unknown> {
    const key = this.keyStart + name;
    try {
      return await this.topology.send(need, key, ['EVALSHA', script.sha1, '1', key, ...args]);
    } catch (error) {
      if (!RefusedError.replyIn(error).startsWith('NOSCRIPT')) throw error;
      return this.topology.send(need, key, ['EVAL', script.source, '1', key, ...args]);
    }
  }

  /** Sends the whole script: a second try after NOSCRIPT would let a later write overtake this. */
  write(script: Script, name: string, args: Command): Promise<unknown> {
    const key = this.keyStart + name;
    return this.topology.send('write', key, ['EVAL', script.source, '1', key, ...args]);
  }

  /** The names on one server. Some belong to a longer prefix that starts the same way. */
  async *namesOn(server: Server): AsyncGenerator<string[]> {
    const pattern = `${this.keyStart.replace(/[*?[\]\\]/g, '\\$&')}tc:*`;
    let cursor = '0';
    do {
      const command = ['SCAN', cursor, 'MATCH', pattern, 'COUNT', KEYS_PER_SCAN];
      const [next, keys] = (await server.send('lookup', command)) as [Buffer, Buffer[]];
      yield keys.map((key) => String(key).slice(this.keyStart.length));
      cursor = String(next);
    } while (cursor !== '0');
  }
}
