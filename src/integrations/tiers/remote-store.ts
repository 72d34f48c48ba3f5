/**
 * The seam between a tiered cache and its server. A store knows only names and bytes. Every call is
 * about one entry, so that it works on a cluster; calls made in one turn of the event loop travel
 * together. A call settles within the store's timeout, and keeps no thread alive.
 */

import { CacheError } from '../../support/errors.js';

/** An entry as the server holds it. */
export interface Stored {
  record: Buffer;
  /** Differs from one write to the next. Never empty. */
  stamp: string;
  /** On the clock of `performance.now()`, and never later than the truth. */
  expiresAtMs: number;
}

/** The answer to `claim`. */
export type Claim =
  | { state: 'found'; stored: Stored }
  /** The caller loads, and then gives `ticket` to `commit`. `oldRecord` is the one it refused. */
  | { state: 'granted'; ticket: string; oldRecord: Buffer | undefined }
  /** Someone else is loading. `stamp` is that of the entry which the load will replace, if any. */
  | { state: 'busy'; stamp: string };

/** For `claim`: any stored entry will do. */
export const REFUSE_NONE = '';
/** For `claim`: no stored entry will do. */
export const REFUSE_ALL = '*';

/** Whoever keeps a process's shared memory in step with the server. */
export interface Hearer {
  /** Messages arrive from now on, or the first attempt has failed. Called once. */
  onStarted(): void;
  onMessage(message: Buffer): void;
  /** Messages may have been missed. */
  onGap(): void;
  onError(error: unknown): void;
}

export interface RemoteStore {
  /** Equal for two stores that may stand behind the same shared memory. */
  readonly identity: string;
  readonly ttlMs: number;
  readonly timeoutMs: number;
  /** Absent if the store grants every claim. */
  readonly leases?: {
    readonly durationMs: number;
    renew(name: string, holder: string): Promise<void>;
    release(name: string, holder: string): Promise<void>;
  };
  read(name: string): Promise<Stored | undefined>;
  /** The entry, unless it has the stamp `refused`. Failing that, the right to load it. */
  claim(name: string, holder: string, refused: string): Promise<Claim>;
  /** Stores a loaded value unless a write has come since the ticket, and says whether it did. */
  commit(
    name: string,
    ticket: string,
    record: Buffer,
    ttlMs: number,
    message?: Buffer,
  ): Promise<boolean>;
  put(name: string, record: Buffer, ttlMs: number, message: Buffer): Promise<void>;
  remove(name: string, message: Buffer): Promise<void>;
  clear(message: Buffer): Promise<void>;
  /** Passes on every writer's messages until the returned function is called. */
  listen?(hearer: Hearer): () => void;
  close(): void;
}

/** The server is down, hangs, or refused. It has no `cause`, which could hold credentials. */
export class TierError extends CacheError {
  /** False if the request certainly never left this process. */
  readonly mayHaveArrived: boolean;

  constructor(server: string, reason: string, mayHaveArrived: boolean) {
    super(
      'TIER_UNAVAILABLE',
      `${server} failed a request: ${reason}. Reads go on without it; repeat a write once the cause is gone.`,
    );
    this.mayHaveArrived = mayHaveArrived;
  }
}

/** What a client library's error says, without the credentials that it may quote. */
export function redactedReasonOf(error: unknown, secrets: readonly string[] = []): string {
  const { message, code } = Object(error) as { message?: unknown; code?: unknown };
  const text = [message, code, error].find((part) => typeof part === 'string' && part !== '');
  // Redis echoes the arguments of a command that it does not know, AUTH included.
  let reason = ((text as string | undefined) ?? 'the request failed').split(', with args')[0];
  for (const secret of secrets) if (secret !== '') reason = reason.replaceAll(secret, '***');
  return reason.replace(/[^\s/:]*:(?!\/\/)\S*@/g, '***@').replace(/[.\s]+$/, '');
}

/** For a promise whose failure changes nothing. */
export function ignore(): void {}
