/**
 * The seam between a tiered cache and its server. A store knows only names and bytes. Every call is
 * about one entry, so that it works on a cluster; calls made in one turn of the event loop travel
 * together. A call settles within the store's timeout, and keeps no thread alive.
 */

import { CacheError } from '../../support/errors.js';

export type CheckedTags = readonly string[];
export const NO_TAGS: CheckedTags = [];

/** What a write leaves on the server. */
export interface Content {
  record: Buffer;
  tags: CheckedTags;
}

/** An entry as the server holds it. */
export interface Stored extends Content {
  /** Differs from one write to the next. Never empty. */
  stamp: string;
  /** On the clock of `performance.now()`, and never later than the truth. */
  expiresAtMs: number;
}

/** The answer to `claim`. */
export type Claim =
  | { state: 'found'; stored: Stored }
  /** The caller loads, and then gives `commitToken` to `commit`. `old` is the entry it refused. */
  | { state: 'granted'; commitToken: string; old: Content | undefined }
  /** Someone else is loading. `stamp` is that of the entry which the load will replace, if any. */
  | { state: 'busy'; stamp: string };

export interface Write {
  record: Buffer;
  ttlMs: number;
  /** Absent for a first load, of which no process has an older copy. */
  message?: Buffer | undefined;
  /** Absent for an entry without tags. */
  tagging?: Tagging | undefined;
}

export interface Tagging {
  tags: CheckedTags;
  /** For a load: what `mark` gave before the loader was called. */
  mark: number | undefined;
  /** The message to send if the entry has to be taken back. */
  retraction: Buffer;
}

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
  /** The server's entries can be read and its messages cannot be heard, or that has ended. */
  onDeafness(isDeaf: boolean): void;
  onError(error: unknown): void;
}

/** A store's passing on of messages to a `Hearer`. */
export interface Hearing {
  /** Resolves once all that was published has been passed on, or the server cannot be heard. */
  catchUp(): Promise<void>;
  stop(): void;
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
  /** Absent if the store cannot find entries by tag. */
  readonly tags?: {
    /** A point in the order of invalidations. A later one of a loaded value's tags beats it. */
    mark(): Promise<number>;
    invalidate(tags: CheckedTags, message: Buffer): Promise<void>;
  };
  read(name: string): Promise<Stored | undefined>;
  /** The entry, unless it has the stamp `refused`. Failing that, the right to load it. */
  claim(name: string, holder: string, refused: string): Promise<Claim>;
  /** Stores a loaded value unless a write has come since the commit token, and says whether it did. */
  commit(name: string, commitToken: string, write: Write): Promise<boolean>;
  put(name: string, write: Write): Promise<void>;
  remove(name: string, message: Buffer): Promise<void>;
  clear(message: Buffer): Promise<void>;
  /** Passes on every writer's messages. */
  listen?(hearer: Hearer): Hearing;
  close(): void;
}

export function requireTags({ tags }: RemoteStore): NonNullable<RemoteStore['tags']> {
  if (tags) return tags;
  throw new CacheError(
    'UNSUPPORTED',
    'keyvTier cannot have tags, since a Keyv has no way to find their entries or tell other processes. Use redisTier, or invalidate by key.',
  );
}

/** The server is down, hangs, or refused. It has no `cause`, which could hold credentials. */
export class TierError extends CacheError {
  /** False if the request certainly never left this process. */
  readonly mayHaveArrived: boolean;
  readonly reason: string;

  constructor(server: string, reason: string, mayHaveArrived: boolean) {
    super(
      'TIER_UNAVAILABLE',
      `${server} failed a request: ${reason}. Reads go on without it; repeat a write once the cause is gone.`,
    );
    this.mayHaveArrived = mayHaveArrived;
    this.reason = reason;
  }
}

/** The server is there, and said no. */
export class RefusedError extends TierError {
  /** Whether a healthy server would say the same. */
  readonly isRoutine: boolean;
  readonly #reply: string;

  constructor(server: string, reason: string, reply = '', isRoutine = false) {
    super(server, reason, true);
    this.isRoutine = isRoutine;
    this.#reply = reply;
  }

  /** The server's own words, or nothing for another kind of error. They may hold a secret. */
  static replyIn(error: unknown): string {
    return error instanceof RefusedError ? error.#reply : '';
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
