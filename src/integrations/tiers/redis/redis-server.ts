/** One Redis server, reached through a node-redis client of this library's or of the user's. */

import { Breaker } from '../breaker.js';
import { ignore, redactedReasonOf, TierError } from '../remote-store.js';

export type Command = (string | Buffer)[];

/** What is used of a node-redis client. It is the same from version 4 on, but for how to end it. */
export interface Client {
  readonly isOpen: boolean;
  readonly isReady: boolean;
  readonly options?: { socket?: object; password?: string };
  connect(): Promise<unknown>;
  duplicate(overrides: object): Client;
  sendCommand(command: Command, options?: object): Promise<unknown>;
  subscribe(channel: string, listener: (message: Buffer) => void, asBuffers: true): Promise<void>;
  on(event: 'error', listener: (error: unknown) => void): unknown;
  unref(): void;
  destroy?(): void;
  disconnect(): Promise<void>;
}

/** Makes an unconnected client, with these socket options on top of its own. */
export type ClientFactory = (socket: object) => Client | Promise<Client>;

/**
 * Asks for bulk strings (RESP type `$`) as Buffers, in the words of version 4 and of later ones.
 * The breaker keeps the time: the client's own timeout would fail a long queue that is moving.
 */
export const COMMAND_OPTIONS = {
  returnBuffers: true,
  typeMapping: { 36: Buffer },
  timeout: undefined,
};

export interface Server {
  /** The server as errors name it, and what tells it from the others. */
  readonly label: string;
  /** For a connection of its own, which a subscription needs. */
  readonly newClient: ClientFactory;
  /** Fails at once while the server is known to be down, unless told to `insist`. */
  send(command: Command, insist: boolean): Promise<unknown>;
  close(): void;
}

/** A command's failure, where the server's reply may say what to do next. */
export class RefusedError extends TierError {
  readonly #reply: string;

  constructor(label: string, error: unknown, secrets: string[]) {
    super(label, redactedReasonOf(error, secrets), true);
    this.#reply = error instanceof Error ? error.message : '';
  }

  /** The server's own words, or nothing for another kind of error. They may hold a secret. */
  static replyIn(error: unknown): string {
    return error instanceof RefusedError ? error.#reply : '';
  }
}

/**
 * A client that connects once and keeps no thread alive. node-redis could reconnect, but it would
 * then send commands that were given up long ago, and its timers would keep the process from ending.
 */
export class Connection {
  readonly client: Promise<Client>;
  private readonly socket = new AbortController();
  private opened: Client | undefined;

  /** `onLost` hears of a failure after `client` has resolved, and perhaps of one before. */
  constructor(newClient: ClientFactory, onLost: (error: unknown) => void) {
    this.client = this.open(newClient, onLost);
    this.client.catch(ignore);
  }

  close(): void {
    // A client cannot reach a socket that is still connecting; the signal can.
    this.socket.abort();
    if (!this.opened?.isOpen) return;
    if (this.opened.destroy) this.opened.destroy();
    else this.opened.disconnect().catch(ignore);
  }

  private async open(newClient: ClientFactory, onLost: (error: unknown) => void): Promise<Client> {
    const { signal } = this.socket;
    const client = await newClient({ reconnectStrategy: false, connectTimeout: 0, signal });
    signal.throwIfAborted();
    this.opened = client;
    client.on('error', onLost);
    client.unref();
    await client.connect();
    return client;
  }
}

/** A server that this library connects to: on first use, and again after any failure. */
export class OwnServer implements Server {
  private readonly breaker: Breaker;
  private connection: Connection | undefined;

  constructor(
    readonly label: string,
    readonly newClient: ClientFactory,
    timeoutMs: number,
    private readonly secrets: string[],
  ) {
    this.breaker = new Breaker({
      label,
      timeoutMs,
      probe: () => this.request(['PING']),
      onSilence: () => this.hangUp(this.connection),
    });
  }

  send(command: Command, insist: boolean): Promise<unknown> {
    return this.breaker.run(() => this.request(command), insist);
  }

  /** Sends a command for a key whose slot is moving to this server. */
  sendAsking(command: Command, insist: boolean): Promise<unknown> {
    return this.breaker.run(async () => {
      return (await Promise.all([this.request(['ASKING']), this.request(command)]))[1];
    }, insist);
  }

  close(): void {
    this.breaker.close();
    this.hangUp(this.connection);
  }

  private async request(command: Command): Promise<unknown> {
    const connection: Connection = (this.connection ??= new Connection(this.newClient, () =>
      this.hangUp(connection),
    ));
    let client: Client | undefined;
    try {
      client = await connection.client;
      return await client.sendCommand(command, COMMAND_OPTIONS);
    } catch (error) {
      if (client?.isReady) {
        const refusal = new RefusedError(this.label, error, this.secrets);
        // After a failover the same address may lead to the new primary, on a new connection.
        if (RefusedError.replyIn(refusal).includes('READONLY')) this.hangUp(connection);
        throw refusal;
      }
      const reason = redactedReasonOf(error, this.secrets);
      this.hangUp(connection);
      if (!client) this.breaker.trip(reason);
      throw new TierError(this.label, reason, client !== undefined);
    }
  }

  private hangUp(connection: Connection | undefined): void {
    if (this.connection === connection) this.connection = undefined;
    connection?.close();
  }
}

/** The user's client, as far as one server is concerned. */
export interface Lender {
  /** Why a command cannot be sent now, if it cannot. */
  obstacle(): string | undefined;
  send(command: Command): Promise<unknown>;
  newClient: ClientFactory;
}

/** A server behind the user's client, which connects, reconnects and closes as the user says. */
export class BorrowedServer implements Server {
  readonly newClient: ClientFactory;
  private readonly breaker: Breaker;

  constructor(
    readonly label: string,
    private readonly lender: Lender,
    timeoutMs: number,
    private readonly secrets: string[],
  ) {
    this.newClient = lender.newClient;
    this.breaker = new Breaker({ label, timeoutMs, probe: () => this.request(['PING']) });
  }

  send(command: Command, insist: boolean, via = this.lender.send): Promise<unknown> {
    return this.breaker.run(() => this.request(command, via), insist);
  }

  close(): void {
    this.breaker.close();
  }

  private async request(command: Command, via = this.lender.send): Promise<unknown> {
    // The client would queue the command, and send it at some time after it was given up.
    const obstacle = this.lender.obstacle();
    if (obstacle !== undefined) throw new TierError(this.label, obstacle, false);
    try {
      return await via(command);
    } catch (error) {
      throw new RefusedError(this.label, error, this.secrets);
    }
  }
}
