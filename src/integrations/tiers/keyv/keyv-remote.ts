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
import { ignore } from '../../../support/ignore.js';
import { Health, type Need } from '../health/health.js';
import { NAME_PATTERN, uniqueId } from '../format.js';
import {
  NO_TAGS,
  redactedReasonOf,
  REFUSE_ALL,
  RefusedError,
  TierError,
  type Claim,
  type RemoteStore,
  type Stored,
  type Write,
} from '../remote-store.js';
import { WriteOrder } from '../write-order.js';
import { KeyvCalls, type KeyvLike } from './keyv-calls.js';

const LABEL = 'The Keyv store';
const GENERATION_KEY = 'tc:generation';
const ENTRY_PATTERN = /^1:([\w-]+):([\w-]+):(\d*):/;
const TOMBSTONE_TTL_MS = 600_000;
const PROBE_TTL_MS = 60_000;
/** Memcached reads a longer time as a date. Such an entry is ended by its own `expires` alone. */
const LONGEST_MEMCACHED_TTL_MS = 30 * 86_400_000;
/** About 3,000 years. Stores keep the end as a date, which has its limits. */
const LONGEST_TTL_MS = 1e14;
/** Keyv 6 takes the time that its call has run off a lifetime, before a store rounds that down. */
const CALL_ALLOWANCE_MS = 500;
/** Keyv's word for "never expires", which also overrides its default. */
const NEVER = 0;
const NO_RECORD = Buffer.alloc(0);

interface Reading {
  generation: string;
  /** Also that of an invalidation. Empty if there is nothing at all. */
  stamp: string;
  stored?: Stored;
}

export class KeyvRemote implements RemoteStore {
  readonly identity: string;
  private readonly calls: KeyvCalls;
  private readonly health: Health;
  private readonly order = new WriteOrder();
  /** Shared by the calls of one turn of the event loop. */
  private generationRead: Promise<string> | undefined;
  private generationRepair: Promise<string> | undefined;

  constructor(
    private readonly keyv: KeyvLike,
    readonly ttlMs: number,
    readonly timeoutMs: number,
  ) {
    this.identity = `keyv:${keyv.namespace}`;
    this.calls = new KeyvCalls(keyv);
    const probeRead = (): Promise<unknown> => this.fetch(GENERATION_KEY);
    const probeWrite = (): Promise<void> => this.proveWorking();
    this.health = new Health({ label: LABEL, probeRead, probeWrite }, timeoutMs);
  }

  async read(name: string): Promise<Stored | undefined> {
    return (await this.look(name)).stored;
  }

  async claim(name: string, _holder: string, refused: string): Promise<Claim> {
    const { generation, stamp, stored } = await this.look(name);
    if (stored && refused !== REFUSE_ALL && refused !== stamp) return { state: 'found', stored };
    return { state: 'granted', commitToken: `${generation}:${stamp}`, old: stored };
  }

  commit(name: string, commitToken: string, { record, ttlMs }: Write): Promise<boolean> {
    return this.order.run(name, async () => {
      const { generation, stamp } = await this.look(name);
      // An entry that has merely expired during the load leaves no stamp.
      const isUnchanged = stamp
        ? commitToken === `${generation}:${stamp}`
        : commitToken.startsWith(generation);
      if (isUnchanged) await this.write('share', name, generation, record, ttlMs);
      return isUnchanged;
    });
  }

  put(name: string, { record, ttlMs }: Write): Promise<void> {
    return this.order.run(name, async () => {
      await this.write('write', name, await this.readGeneration('lookup'), record, ttlMs);
    });
  }

  remove(name: string): Promise<void> {
    return this.put(name, { record: NO_RECORD, ttlMs: TOMBSTONE_TTL_MS });
  }

  async clear(): Promise<void> {
    const generation = await this.order.afterAll(() => this.newGeneration('write'));
    // The old entries no longer count. Where they can be listed, free their space too.
    await this.deleteAllBut(generation).catch(ignore);
  }

  close(): void {
    this.health.close();
  }

  private async look(name: string): Promise<Reading> {
    const [generation, text] = await Promise.all([this.generation(), this.get('read', name)]);
    if (text === undefined) return { generation, stamp: '' };
    const [header, itsGeneration, stamp, expires] = ENTRY_PATTERN.exec(text) ?? [];
    if (header === undefined) {
      const stored = { record: NO_RECORD, tags: NO_TAGS, stamp: 'unreadable', expiresAtMs: 0 };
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
      stored: { record, tags: NO_TAGS, stamp, expiresAtMs: performance.now() + leftMs },
    };
  }

  private write(
    need: Need,
    name: string,
    generation: string,
    record: Buffer,
    ttlMs: number,
  ): Promise<void> {
    const expiresMs = Math.ceil(Date.now() + ttlMs);
    const expires = Number.isSafeInteger(expiresMs) ? expiresMs : '';
    const text = `1:${generation}:${uniqueId()}:${expires}:${record.toString('base64')}`;
    return this.set(need, name, text, this.keyvTtlMs(ttlMs));
  }

  /** Some stores count whole seconds, round down, and take zero for "never". */
  private keyvTtlMs(ttlMs: number): number {
    const wholeMs = Math.max(Math.ceil(ttlMs / 1000), 1) * 1000;
    const askedMs = wholeMs + CALL_ALLOWANCE_MS;
    if (!this.calls.isMemcached) return wholeMs > LONGEST_TTL_MS ? NEVER : askedMs;
    if (wholeMs > LONGEST_MEMCACHED_TTL_MS) return NEVER;
    // Memcached's clock moves once a second, so it may end an entry that much early.
    return Math.min(askedMs + 1000, LONGEST_MEMCACHED_TTL_MS);
  }

  private generation(): Promise<string> {
    if (!this.generationRead) process.nextTick(() => (this.generationRead = undefined));
    return (this.generationRead ??= this.readGeneration('read'));
  }

  private async readGeneration(need: Need): Promise<string> {
    const generation = await this.get(need, GENERATION_KEY);
    if (isGeneration(generation)) return generation;
    const repair = (): Promise<string> =>
      this.repairGeneration(need === 'lookup' ? 'write' : 'share');
    return (this.generationRepair ??= repair().finally(() => (this.generationRepair = undefined)));
  }

  /** A new generation clears the cache, and some stores make a miss of a failure without a word. */
  private async repairGeneration(need: Need): Promise<string> {
    await this.health.run(need, () => this.proveWorking());
    const generation = await this.get('read', GENERATION_KEY);
    return isGeneration(generation) ? generation : this.newGeneration(need);
  }

  private async newGeneration(need: Need): Promise<string> {
    const generation = uniqueId();
    await this.set(need, GENERATION_KEY, generation, NEVER);
    this.generationRead = undefined;
    return generation;
  }

  /** Writes a key of its own, and reads it back. */
  private async proveWorking(): Promise<void> {
    const key = `tc:probe:${uniqueId()}`;
    await refusable(() => this.calls.set(key, key, PROBE_TTL_MS));
    const text = await this.fetch(key);
    await refusable(() => this.keyv.delete(key)).catch(ignore);
    if (text !== key) throw new RefusedError(LABEL, 'it did not give back what it had been given');
  }

  private async deleteAllBut(generation: string): Promise<void> {
    const entries = this.keyv.iterator?.()[Symbol.asyncIterator]();
    while (entries) {
      const next = await this.health.run('read', () => refusable(() => entries.next()));
      if (next.done) return;
      const [name, text] = next.value as [string, unknown];
      if (!NAME_PATTERN.test(name) || String(text).startsWith(`1:${generation}:`)) continue;
      await this.health.run('share', () => refusable(() => this.keyv.delete(name)));
    }
  }

  private get(need: Need, key: string): Promise<string | undefined> {
    return this.health.run(need, () => this.fetch(key));
  }

  private set(need: Need, key: string, text: string, ttlMs: number): Promise<void> {
    return this.health.run(need, () => refusable(() => this.calls.set(key, text, ttlMs)));
  }

  /** Anything but text comes back as empty text, which is unreadable. */
  private async fetch(key: string): Promise<string | undefined> {
    try {
      const value = await this.calls.get(key);
      return value === undefined || typeof value === 'string' ? value : '';
    } catch (error) {
      if ((error as Error | undefined)?.name === 'SyntaxError') return '';
      // A store may have waited long before it gave up, so this counts as no answer.
      throw new TierError(LABEL, redactedReasonOf(error), true);
    }
  }
}

/** For a call whose failure may concern its key or value alone. */
async function refusable<T>(call: () => Promise<T>): Promise<T> {
  try {
    return await call();
  } catch (error) {
    throw new RefusedError(LABEL, redactedReasonOf(error));
  }
}

function isGeneration(text: string | undefined): text is string {
  return text !== undefined && /^[\w-]{16}$/.test(text);
}
