/** One Redis server and its health. It is connected to on first use, and again after any failure. */

import { Health, type Monitored, type Need } from '../health/health.js';
import { RefusedError } from '../remote-store.js';
import { Connection, type Command, type Endpoint, type Sender } from './redis-connection.js';
import * as scripts from './redis-scripts.js';

export interface ServerSettings {
  timeoutMs: number;
  /** A key under the cache's prefix that holds nothing. */
  spareKey: string;
}

export class Server implements Monitored {
  readonly label: string;
  readonly health: Health;
  /** The last key asked for, which in a cluster is one that this server should hold. */
  private probeKey: string;
  private sender: Sender | undefined;

  constructor(
    readonly endpoint: Endpoint,
    { timeoutMs, spareKey }: ServerSettings,
  ) {
    this.label = endpoint.label;
    this.health = new Health(this, timeoutMs);
    this.probeKey = spareKey;
  }

  send(need: Need, command: Command, key = this.probeKey): Promise<unknown> {
    this.probeKey = key;
    return this.run(need, () => this.request(command));
  }

  /** Sends a command for a key whose slot is moving to this server. */
  sendAsking(need: Need, command: Command): Promise<unknown> {
    return this.run(need, async () => {
      return (await Promise.all([this.request(['ASKING']), this.request(command)]))[1];
    });
  }

  /** Whether entries can be read from it now. */
  isReadable(): Promise<boolean> {
    const read = this.run('read', () => this.probe(scripts.PROBE_READ));
    return read.then(
      () => true,
      () => false,
    );
  }

  /** After a failover the same address may lead to the new primary, on a new connection. */
  probeRead(): Promise<void> {
    const { state, failure } = this.health;
    if (state === 'down' || failure?.reason.includes('READONLY')) {
      this.sender = this.successorOf(this.sender);
    }
    return this.probe(scripts.PROBE_READ);
  }

  probeWrite(): Promise<void> {
    return this.probe(scripts.PROBE_WRITE);
  }

  onSilence(): void {
    this.sender?.close();
  }

  close(): void {
    this.health.close();
    this.sender?.close();
  }

  protected run<T>(need: Need, request: () => Promise<T>): Promise<T> {
    return this.health.run(need, request);
  }

  protected request(command: Command): Promise<unknown> {
    if (!this.sender?.isUsable) this.sender = this.successorOf(this.sender);
    return this.sender.send(command);
  }

  protected successorOf(previous: Sender | undefined): Sender {
    return new Connection(this.endpoint, previous?.isUsable ? previous : undefined);
  }

  private async probe({ source }: scripts.Script): Promise<void> {
    try {
      await this.request(['EVAL', source, '1', this.probeKey]);
    } catch (error) {
      if (!(error instanceof RefusedError && error.isRoutine)) throw error;
    }
  }
}
