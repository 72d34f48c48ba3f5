/**
 * A server behind the user's client, which is never closed, reconnected or reconfigured. It carries
 * the commands until it fails them: its socket is half-open, it leads to a demoted primary, or it has
 * lost its connection. Duplicates then take over, as connections to a url would, and the client gets
 * its turn again if one of them never works.
 */

import { ignore } from '../../../support/ignore.js';
import type { Need } from '../health/health.js';
import { TierError } from '../remote-store.js';
import {
  Connection,
  ownOptions,
  sendThrough,
  type Client,
  type Command,
  type Endpoint,
  type Lifetime,
  type Sender,
} from './redis-connection.js';
import { Server, type ServerSettings } from './redis-server.js';

/** The user's client, as one cache uses it. */
class BorrowedClient implements Sender, Endpoint {
  readonly label = 'Redis';
  readonly secrets: string[];
  lastReply: Promise<unknown> | undefined;
  private unanswered = 0;
  /** Whether commands that were given up still stand in the way of any new one. */
  private isStuck = false;
  /** Not in the client's options if `select` chose it. */
  private selected: { database?: number } = {};

  constructor(private readonly client: Client) {
    this.secrets = [client.options?.password ?? ''];
  }

  /** A client that is not ready would queue a command, and send it after it was given up. */
  get isUsable(): boolean {
    return this.client.isReady && !this.isStuck;
  }

  send(command: Command): Promise<unknown> {
    this.unanswered++;
    return (this.lastReply = sendThrough(this.client, command, this).finally(() => {
      if (--this.unanswered === 0) this.isStuck = false;
    }));
  }

  close(): void {
    this.isStuck = this.unanswered > 0;
  }

  newClient(lifetime: Lifetime): Client {
    return this.client.duplicate(
      ownOptions({ ...this.client.options, ...this.selected }, lifetime),
    );
  }

  /** A server that will not say leaves the duplicates with the client's options. */
  async learnDatabase(): Promise<void> {
    const info = await this.send(['CLIENT', 'INFO']).catch(ignore);
    const database = / db=(\d+) /.exec(String(info))?.[1];
    if (database !== undefined) this.selected = { database: Number(database) };
  }
}

/**
 * Whether the user means a client to be connected. One that has given up looks like one that the user
 * has closed, but for the event 'end'. A client gets one pair of listeners, however many caches use it.
 */
class Intent {
  private static readonly byClient = new WeakMap<Client, Intent>();
  isConnected = false;
  private watchers = 0;
  private readonly onReady = (): void => void (this.isConnected = true);
  private readonly onEnd = (): void => void (this.isConnected = false);

  private constructor(private readonly client: Client) {}

  static watch(client: Client): Intent {
    const intent = Intent.byClient.get(client) ?? new Intent(client);
    Intent.byClient.set(client, intent);
    if (intent.watchers++ === 0) {
      intent.isConnected = client.isReady;
      client.on('ready', intent.onReady);
      client.on('end', intent.onEnd);
    }
    return intent;
  }

  unwatch(): void {
    if (--this.watchers > 0) return;
    this.client.off('ready', this.onReady);
    this.client.off('end', this.onEnd);
  }
}

export class BorrowedServer extends Server {
  private readonly borrowed: BorrowedClient;
  private readonly intent: Intent;

  constructor(
    private readonly client: Client,
    settings: ServerSettings,
  ) {
    const borrowed = new BorrowedClient(client);
    super(borrowed, settings);
    this.borrowed = borrowed;
    this.intent = Intent.watch(client);
    // The first command may come when the client no longer answers.
    if (borrowed.isUsable) void borrowed.learnDatabase();
  }

  override close(): void {
    super.close();
    this.intent.unwatch();
  }

  /** A client that is not meant to be connected says nothing about the server, and costs no wait. */
  protected override run<T>(need: Need, request: () => Promise<T>): Promise<T> {
    return this.intent.isConnected ? super.run(need, request) : request();
  }

  protected override request(command: Command): Promise<unknown> {
    if (this.intent.isConnected) return super.request(command);
    const reason = this.client.isOpen
      ? 'the client is not connected at the moment'
      : 'the client is closed (await its connect() before using the cache)';
    return Promise.reject(new TierError(this.label, reason, false));
  }

  protected override successorOf(previous: Sender | undefined): Sender {
    const isClientsTurn = !previous || (previous instanceof Connection && !previous.hasWorked);
    if (!isClientsTurn || !this.borrowed.isUsable) return super.successorOf(previous);
    void this.borrowed.learnDatabase();
    return this.borrowed;
  }
}
