/** The node-redis clients that this library makes for itself. */

import { isIP } from 'node:net';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import { ignore } from '../../../support/ignore.js';
import { withoutContext } from '../../../support/no-context.js';
import { redactedReasonOf, RefusedError, TierError } from '../remote-store.js';

export type Command = (string | Buffer)[];

export interface SocketOptions {
  host?: string;
  port?: number;
  tls?: boolean;
  servername?: string;
}

/** What is read of a node-redis client's options. The rest is passed on. */
export interface ClientOptions {
  url?: string | undefined;
  socket?: SocketOptions;
  password?: string;
  database?: number;
  legacyMode?: boolean;
}

/** What is used of a node-redis client. It is the same from version 4 on, but for how to end it. */
export interface Client {
  readonly isOpen: boolean;
  readonly isReady: boolean;
  readonly options?: ClientOptions;
  connect(): Promise<unknown>;
  duplicate(overrides: object): Client;
  sendCommand(command: Command, options?: object): Promise<unknown>;
  subscribe(channel: string, listener: (message: Buffer) => void, asBuffers: true): Promise<void>;
  on(event: 'error' | 'ready' | 'end', listener: (error: unknown) => void): unknown;
  off(event: 'ready' | 'end', listener: () => void): unknown;
  unref(): void;
  destroy?(): void;
  disconnect(): Promise<void>;
}

/** How a connection and its client end each other. */
export interface Lifetime {
  /** Ends the socket. */
  readonly signal: AbortSignal;
  /** Called while the client is still open, since version 5 cannot be destroyed after that. */
  onLost(cause: unknown): void;
}

/** Where a server is, and how errors speak of it. */
export interface Endpoint {
  readonly label: string;
  /** Text that no error may show. */
  readonly secrets: readonly string[];
  /** Makes an unconnected client. */
  newClient(lifetime: Lifetime): Client;
}

/** What carries commands to a server, in order. */
export interface Sender {
  readonly isUsable: boolean;
  readonly lastReply: Promise<unknown> | undefined;
  send(command: Command): Promise<unknown>;
  /** Gives up the commands that it has not answered. */
  close(): void;
}

/**
 * Asks for bulk strings (RESP type `$`) as Buffers, in the words of version 4 and of later ones.
 * The watchdog keeps the time: the client's own timeout would fail a long queue that is moving.
 */
const COMMAND_OPTIONS = {
  returnBuffers: true,
  typeMapping: { 36: Buffer },
  timeout: undefined,
  asap: false,
};

/** Replies that say where or how to ask again. They come from a healthy server. */
const ROUTINE_REPLY = /^(NOSCRIPT|MOVED|ASK) /;

/**
 * `options`, for a client that connects once and has no timer. node-redis could reconnect, but it
 * would then send commands that were given up long ago, and keep the process from ending.
 * `clusterName` vouches for a server that has only an IP address.
 */
export function ownOptions(
  options: ClientOptions,
  { signal, onLost }: Lifetime,
  clusterName?: string,
): object {
  return {
    ...options,
    url: undefined,
    socket: {
      ...(options.socket?.tls && tlsOptions(options.socket, clusterName)),
      ...options.socket,
      reconnectStrategy: (_retries: number, cause: unknown) => {
        onLost(cause);
        return false;
      },
      connectTimeout: 0,
      socketTimeout: undefined,
      signal,
    },
    pingInterval: undefined,
    commandOptions: { timeout: undefined },
    commandsQueueMaxLength: undefined,
    isolationPoolOptions: undefined,
    legacyMode: false,
    clientSideCache: undefined,
    emitInvalidate: undefined,
    maintNotifications: 'disabled',
    disableClientInfo: true,
  };
}

/** Node sends no server name unless it is given one, and then checks the certificate against it. */
function tlsOptions({ host = 'localhost', servername }: SocketOptions, clusterName = ''): object {
  if (servername !== undefined) return {};
  if (!isIP(host)) return { servername: host };
  if (clusterName === '' || isIP(clusterName)) return {};
  return {
    servername: clusterName,
    checkServerIdentity: (name: string, certificate: PeerCertificate) =>
      checkServerIdentity(host, certificate) && checkServerIdentity(name, certificate),
  };
}

/** Sends a command through any client. */
export async function sendThrough(
  client: Client,
  command: Command,
  { label, secrets }: Endpoint,
): Promise<unknown> {
  try {
    return await client.sendCommand(command, COMMAND_OPTIONS);
  } catch (error) {
    const reason = redactedReasonOf(error, secrets);
    if (!client.isReady) throw new TierError(label, reason, true);
    const reply = String((error as Error | undefined)?.message);
    // A lone server refuses to speak of its cluster.
    const isRoutine = ROUTINE_REPLY.test(reply) || command[0] === 'CLUSTER';
    throw new RefusedError(label, reason, reply, isRoutine);
  }
}

/** One connection, which keeps no thread alive and is never made again. */
export class Connection implements Sender {
  /** Why it has ended, if it has. */
  failure: TierError | undefined;
  lastReply: Promise<unknown> | undefined;
  /** Whether a command has succeeded. A server may accept a connection only to turn it away. */
  hasWorked = false;
  private readonly ready: Promise<Client>;
  private readonly socket = new AbortController();
  private client: Client | undefined;

  /** It opens once `predecessor` has answered all its commands, so that they keep their order. */
  constructor(
    private readonly endpoint: Endpoint,
    private predecessor?: Sender,
    private readonly onEnd: () => void = ignore,
  ) {
    this.ready = withoutContext(() => this.open());
    this.ready.catch(ignore);
  }

  get isUsable(): boolean {
    return !this.failure;
  }

  send(command: Command): Promise<unknown> {
    const send = async (client: Client): Promise<unknown> => {
      try {
        const reply = await sendThrough(client, command, this.endpoint);
        this.hasWorked = true;
        return reply;
      } catch (error) {
        if (!this.failure || error instanceof RefusedError) throw error;
        // The client says only that it was ended, which this object did for a reason.
        throw new TierError(this.endpoint.label, this.failure.reason, true);
      }
    };
    return (this.lastReply = this.ready.then(send));
  }

  async subscribe(channel: string, onMessage: (message: Buffer) => void): Promise<void> {
    const client = await this.ready;
    try {
      await client.subscribe(channel, onMessage, true);
    } catch (error) {
      throw this.close(error);
    }
  }

  /** Returns why it has ended, which is `cause` unless it had ended before. */
  close(cause: unknown = 'the connection was closed'): TierError {
    if (this.failure) return this.failure;
    const { label, secrets } = this.endpoint;
    this.failure = new TierError(label, redactedReasonOf(cause, secrets), false);
    this.predecessor?.close();
    // A client cannot reach a socket that is still connecting; the signal can.
    this.socket.abort();
    if (this.client) discard(this.client);
    this.onEnd();
    return this.failure;
  }

  private async open(): Promise<Client> {
    try {
      await this.predecessor?.lastReply?.catch(ignore);
      this.predecessor?.close();
      this.predecessor = undefined;
      const { signal } = this.socket;
      signal.throwIfAborted();
      const onLost = (cause: unknown): void => void this.close(cause);
      const client = (this.client = this.endpoint.newClient({ signal, onLost }));
      client.on('error', onLost);
      client.unref();
      await client.connect();
      return client;
    } catch (error) {
      throw this.close(error);
    }
  }
}

/** Even a client that never connected stays in node-redis's registry for metrics until this. */
export function discard(client: Client): void {
  try {
    if (client.destroy) client.destroy();
    else client.disconnect().catch(ignore);
  } catch {
    // Before version 6, a client that is closed already says so by throwing.
  }
}
