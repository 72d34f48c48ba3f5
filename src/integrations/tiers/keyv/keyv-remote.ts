/**
 * Entries in a Keyv, which offers no locks, no messages and no atomic update.
 *
 * An entry is the text `1:generation:stamp:expires:record`, the last two in Unix ms and base64. It
 * counts only while the key `tc:generation` holds its generation, so changing that key clears the
 * cache; Keyv's own `clear` would flush a whole Memcached. An invalidation leaves an entry with no
 * record, and a load stores its value only if the generation and stamp still read as they did before
 * it. That leaves one round trip, not the whole load, in which an older value can win.
 */

import { performance } from 'node:perf_hooks';
import { Breaker } from '../breaker.js';
import { NAME_PATTERN, uniqueId } from '../format.js';
import {
  ignore,
  redactedReasonOf,
  REFUSE_ALL,
  TierError,
  type Claim,
  type RemoteStore,
  type Stored,
} from '../remote-store.js';

const LABEL = 'The Keyv store';
const GENERATION_KEY = 'tc:generation';
const ENTRY_PATTERN = /^1:([\w-]+):([\w-]+):(\d*):/;
const TOMBSTONE_TTL_MS = 600_000;
/** Memcached reads a longer time as a date. Such an entry is ended by its own `expires` alone. */
const LONGEST_KEYV_TTL_MS = 30 * 86_400_000;
/** Keyv's word for "never expires", which also overrides its default. */
const NEVER = 0;
const NO_RECORD = Buffer.alloc(0);

/** What is used of a Keyv instance. */
export interface KeyvLike {
  readonly ttl?: number | undefined;
  readonly namespace?: string | undefined;
  get(key: string): Promise<unknown>;
  set(key: string, value: string, ttl?: number): Promise<unknown>;
  delete(key: string): Promise<unknown>;
  iterator?: ((...args: never[]) => AsyncIterable<unknown>) | undefined;
}

interface Reading {
  generation: string;
  /** Also that of an invalidation. Empty if there is nothing at all. */
  stamp: string;
  stored?: Stored;
}

export class KeyvStore implements RemoteStore {
  readonly identity: string;
  private readonly breaker: Breaker;
  /** The last write to each name, so that this thread's writes land in order. */
  private readonly lastWrites = new Map<string, Promise<unknown>>();
  /** Shared by the calls of one turn of the event loop. */
  private generationRead: Promise<string> | undefined;
  private generationRepair: Promise<string> | undefined;

  constructor(
    private readonly keyv: KeyvLike,
    readonly ttlMs: number,
    readonly timeoutMs: number,
  ) {
    this.identity = `keyv:${keyv.namespace}`;
    this.breaker = new Breaker({ label: LABEL, timeoutMs, probe: () => keyv.get(GENERATION_KEY) });
  }

  async read(name: string): Promise<Stored | undefined> {
    return (await this.look(name)).stored;
  }

  async claim(name: string, _holder: string, refused: string): Promise<Claim> {
    const { generation, stamp, stored } = await this.look(name);
    if (stored && refused !== REFUSE_ALL && refused !== stamp) return { state: 'found', stored };
    return { state: 'granted', ticket: `${generation}:${stamp}`, oldRecord: stored?.record };
  }

  commit(name: string, ticket: string, record: Buffer, ttlMs: number): Promise<boolean> {
    return this.inOrder(name, async () => {
      const { generation, stamp } = await this.look(name);
      // An entry that has merely expired during the load leaves no stamp.
      const isUnchanged = stamp
        ? ticket === `${generation}:${stamp}`
        : ticket.startsWith(generation);
      if (isUnchanged) await this.write(name, generation, record, ttlMs);
      return isUnchanged;
    });
  }

  put(name: string, record: Buffer, ttlMs: number): Promise<void> {
    return this.inOrder(name, async () => {
      await this.write(name, await this.generation(true), record, ttlMs);
    });
  }

  remove(name: string): Promise<void> {
    return this.put(name, NO_RECORD, TOMBSTONE_TTL_MS);
  }

  async clear(): Promise<void> {
    await Promise.allSettled(this.lastWrites.values());
    const generation = await this.newGeneration();
    // The old entries no longer count. Where they can be listed, free their space too.
    await this.deleteAllBut(generation).catch(ignore);
  }

  close(): void {
    this.breaker.close();
  }

  private async look(name: string): Promise<Reading> {
    const [generation, text] = await Promise.all([this.generation(false), this.get(name, false)]);
    if (text === undefined) return { generation, stamp: '' };
    const [header, itsGeneration, stamp, expires] = ENTRY_PATTERN.exec(text) ?? [];
    if (header === undefined) {
      const stored = { record: NO_RECORD, stamp: 'unreadable', expiresAtMs: 0 };
      return { generation, stamp: stored.stamp, stored };
    }
    if (itsGeneration !== generation) return { generation, stamp: '' };
    // Date.now() rounds down, so up to a millisecond more has passed.
    const leftMs = expires === '' ? Infinity : Number(expires) - Date.now() - 1;
    if (text === header || leftMs <= 0) return { generation, stamp };
    const record = Buffer.from(text.slice(header.length), 'base64');
    return {
      generation,
      stamp,
      stored: { record, stamp, expiresAtMs: performance.now() + leftMs },
    };
  }

  private write(name: string, generation: string, record: Buffer, ttlMs: number): Promise<void> {
    const expiresMs = Math.ceil(Date.now() + ttlMs);
    const expires = Number.isSafeInteger(expiresMs) ? expiresMs : '';
    const text = `1:${generation}:${uniqueId()}:${expires}:${record.toString('base64')}`;
    // Memcached counts whole seconds, rounds down, and takes zero for "never".
    const keyvTtlMs = Math.max(Math.ceil(ttlMs / 1000), 1) * 1000;
    return this.set(name, text, keyvTtlMs > LONGEST_KEYV_TTL_MS ? NEVER : keyvTtlMs);
  }

  private generation(insist: boolean): Promise<string> {
    if (insist) return this.readGeneration(true);
    if (!this.generationRead) process.nextTick(() => (this.generationRead = undefined));
    return (this.generationRead ??= this.readGeneration(false));
  }

  private async readGeneration(insist: boolean): Promise<string> {
    const generation = await this.get(GENERATION_KEY, insist);
    if (isGeneration(generation)) return generation;
    // Keyv turns a failed read into a miss, so ask again before starting afresh.
    return (this.generationRepair ??= this.get(GENERATION_KEY, insist)
      .then((again) => (isGeneration(again) ? again : this.newGeneration()))
      .finally(() => (this.generationRepair = undefined)));
  }

  private async newGeneration(): Promise<string> {
    const generation = uniqueId();
    await this.set(GENERATION_KEY, generation, NEVER);
    this.generationRead = undefined;
    return generation;
  }

  private async deleteAllBut(generation: string): Promise<void> {
    const entries = this.keyv.iterator?.()[Symbol.asyncIterator]();
    while (entries) {
      const next = await this.request(() => entries.next(), true);
      if (next.done) return;
      const [name, text] = next.value as [string, unknown];
      if (!NAME_PATTERN.test(name) || String(text).startsWith(`1:${generation}:`)) continue;
      await this.request(() => this.keyv.delete(name), true);
    }
  }

  /** Anything but text comes back as empty text, which is unreadable. */
  private get(key: string, insist: boolean): Promise<string | undefined> {
    return this.request(async () => {
      try {
        const value = await this.keyv.get(key);
        return value === undefined || typeof value === 'string' ? value : '';
      } catch (error) {
        if (error instanceof SyntaxError) return '';
        throw error;
      }
    }, insist);
  }

  private set(key: string, text: string, ttlMs: number): Promise<void> {
    return this.request(async () => {
      // By default Keyv emits a store's error, and only returns false.
      if ((await this.keyv.set(key, text, ttlMs)) !== false) return;
      throw new Error("a write failed, and Keyv's 'error' event says why");
    }, true);
  }

  private request<T>(call: () => Promise<T>, insist: boolean): Promise<T> {
    return this.breaker.run(async () => {
      try {
        return await call();
      } catch (error) {
        throw new TierError(LABEL, redactedReasonOf(error), true);
      }
    }, insist);
  }

  private inOrder<T>(name: string, write: () => Promise<T>): Promise<T> {
    const current = this.lastWrites.get(name)?.then(write, write) ?? write();
    this.lastWrites.set(name, current);
    return current.finally(() => {
      if (this.lastWrites.get(name) === current) this.lastWrites.delete(name);
    });
  }
}

function isGeneration(text: string | undefined): text is string {
  return text !== undefined && /^[\w-]{16}$/.test(text);
}
