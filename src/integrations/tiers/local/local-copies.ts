/**
 * Changes the cache in front without ever putting an older value on top of a newer one.
 *
 * Loads need no help: the cache lets any write beat them. But `put` and `getIfPresent` store a value
 * after a round trip, during which a newer write may have come and gone. So they *watch* the key
 * first, every change is *noted*, and a value is stored only if its watch saw nothing. This object's
 * own changes are matched by name. Other threads' are counted in a few shared stripes, where a
 * false alarm costs one more read from the server. A lock makes each look and change one step; it
 * is waited for without blocking, since weighers and listeners run inside it.
 *
 * While the process is *deaf*, which is when it can read the server and not hear it, copies live for
 * a second. They are read again from the server, so this costs the loader nothing.
 */

import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ThreadOptions } from '../../../cache/options.js';
import { invalidateTags } from '../../../cache/tags/invalidate-tags.js';
import type { Cache } from '../../../cache/types.js';
import { parseLifetime } from '../../../support/lifetimes.js';
import type { Address, Scope } from '../format.js';
import type { CheckedTags } from '../remote-store.js';
import type { ThisThread } from './shared-words.js';

const LOCK_SPINS = 200;
const DEAF_TTL_MS = 1000;

const HEARING = 0;
const DEAF = 1;
/** Deaf, and holding values that the server did not take, which have to live longer. */
const DEAF_WITH_UNSHARED = 2;

/** A look at one key, from before a round trip until after it. */
export interface Watch<K> {
  readonly address: Address<K>;
  readonly foreignChanges: number;
  readonly wasDeaf: boolean;
  isChangedHere: boolean;
}

/** What is kept of an entry on the server. */
export interface Copy<V> {
  value: V;
  tags: CheckedTags;
  expiresAtMs: number;
}

export class LocalCopies<K, V> {
  private readonly watches = new Map<string, Set<Watch<K>>>();
  /** How much of each shared stripe this object has counted itself. */
  private readonly ownChanges: Int32Array;
  private lockWaiters = 0;

  constructor(
    private readonly cache: Cache<K, V>,
    private readonly thread: ThisThread,
    private readonly expireAfterWriteMs: number | undefined,
    private readonly expireAfter: ThreadOptions<K, V>['expireAfter'],
  ) {
    this.ownChanges = new Int32Array(thread.words.stripes.length);
  }

  get isDeaf(): boolean {
    return Atomics.load(this.thread.words.deafness, 0) !== HEARING;
  }

  /** Drops what may miss a message, or may have. That is once a spell, unless values were unshared. */
  async setDeaf(isDeaf: boolean): Promise<void> {
    const before = Atomics.exchange(this.thread.words.deafness, 0, isDeaf ? DEAF : HEARING);
    if (isDeaf || before === DEAF_WITH_UNSHARED) await this.dropAll();
  }

  /** For a new listener, which has missed nothing or drops everything. */
  resetDeafness(): void {
    Atomics.store(this.thread.words.deafness, 0, HEARING);
  }

  /** When a copy must end whose round trip began while the process was deaf. */
  endIfDeaf(expiresAtMs: number, isUnshared = false): number {
    const { deafness } = this.thread.words;
    const isDroppedLater =
      isUnshared && Atomics.compareExchange(deafness, 0, DEAF, DEAF_WITH_UNSHARED) !== HEARING;
    return isDroppedLater ? expiresAtMs : Math.min(expiresAtMs, performance.now() + DEAF_TTL_MS);
  }

  /** Whether `expireAfter` says that the value is over already, so that no tier may keep it. */
  isExpired(key: K, value: V): boolean {
    return this.expireAfter !== undefined && parseLifetime(this.expireAfter(key, value)) < 0;
  }

  /** Resolves once no change is waiting for the lock. */
  async settled(): Promise<void> {
    while (this.lockWaiters > 0) await sleep(1);
  }

  /** Runs `roundTrip` while watching the key. */
  async watching<T>(address: Address<K>, roundTrip: (watch: Watch<K>) => Promise<T>): Promise<T> {
    const { name } = address;
    const foreignChanges = this.foreignChanges(name);
    const watch = { address, foreignChanges, wasDeaf: this.isDeaf, isChangedHere: false };
    const watches = this.watches.get(name) ?? new Set();
    this.watches.set(name, watches.add(watch));
    try {
      return await roundTrip(watch);
    } finally {
      watches.delete(watch);
      if (watches.size === 0) this.watches.delete(name);
    }
  }

  /** Stores a value that was read from the server, if it is certainly the latest. */
  keepRead(watch: Watch<K>, copy: Copy<V>): Promise<void> {
    return this.locked(() => {
      if (this.hasChanged(watch)) return;
      this.note(watch.address.name);
      this.store(watch, copy);
    });
  }

  /** Stores a value that was written to the server, or drops the key if it may not be the latest. */
  keepWritten(watch: Watch<K>, copy: Copy<V>): Promise<void> {
    return this.locked(() => {
      const hasChanged = this.hasChanged(watch);
      this.note(watch.address.name);
      if (hasChanged) this.cache.invalidate(watch.address.key);
      else this.store(watch, copy);
    });
  }

  /** Tells the watches of a key that a load is about to store it. */
  noteLoad({ name }: Address<K>): Promise<void> {
    return this.locked(() => this.note(name));
  }

  drop({ key, name }: Address<K>): Promise<void> {
    return this.locked(() => {
      this.note(name);
      this.cache.invalidate(key);
    });
  }

  /** Drops the key, and any load of it, unless its value passes `isRight`. */
  dropUnless({ key, name }: Address<K>, isRight: (value: V) => boolean): Promise<void> {
    return this.locked(() => {
      const value = this.cache.asMap().get(key);
      this.note(name);
      if (value === undefined || !isRight(value)) this.cache.invalidate(key);
    });
  }

  dropAll(): Promise<void> {
    return this.dropScope({});
  }

  /** A watch does not know its entry's tags, so any tag disturbs them all. */
  dropScope({ address, tags }: Scope<K>): Promise<void> {
    if (address) return this.drop(address);
    return this.locked(() => {
      const { stripes } = this.thread.words;
      for (let stripe = 0; stripe < stripes.length; stripe++) Atomics.add(stripes, stripe, 1);
      if (tags) invalidateTags(this.cache, tags);
      else this.cache.invalidateAll();
    });
  }

  private store({ address: { key }, wasDeaf }: Watch<K>, copy: Copy<V>): void {
    const { value, tags, expiresAtMs } = copy;
    const endMs = wasDeaf ? this.endIfDeaf(expiresAtMs) : expiresAtMs;
    if (endMs === Infinity) return this.cache.put(key, value, { tags });
    this.cache.put(key, value, { tags, ttl: Math.min(this.ownTtlMs(key, value), msUntil(endMs)) });
  }

  private ownTtlMs(key: K, value: V): number {
    if (!this.expireAfter) return this.expireAfterWriteMs ?? Infinity;
    return Math.max(parseLifetime(this.expireAfter(key, value)), 0);
  }

  private note(name: string): void {
    const stripe = this.stripeOf(name);
    Atomics.add(this.thread.words.stripes, stripe, 1);
    this.ownChanges[stripe]++;
    for (const watch of this.watches.get(name) ?? []) watch.isChangedHere = true;
  }

  private hasChanged(watch: Watch<K>): boolean {
    return watch.isChangedHere || watch.foreignChanges !== this.foreignChanges(watch.address.name);
  }

  private foreignChanges(name: string): number {
    const stripe = this.stripeOf(name);
    return (Atomics.load(this.thread.words.stripes, stripe) - this.ownChanges[stripe]) | 0;
  }

  /** A name is a hash already. */
  private stripeOf(name: string): number {
    return (name.charCodeAt(3) * 128 + name.charCodeAt(4)) % this.ownChanges.length;
  }

  /** Runs `change` before it returns, unless the lock is taken. */
  private async locked(change: () => void): Promise<void> {
    this.lockWaiters++;
    while (!this.tryLock()) await sleep(1);
    this.lockWaiters--;
    try {
      change();
    } finally {
      Atomics.store(this.thread.words.lock, 0, 0);
    }
  }

  private tryLock(): boolean {
    const { words, token } = this.thread;
    let owner = 0;
    for (let spin = 0; spin < LOCK_SPINS; spin++) {
      owner = Atomics.compareExchange(words.lock, 0, 0, token);
      if (owner === 0) return true;
    }
    // A dead owner leaves nothing to repair: the cache makes its one write whole or not at all.
    return (
      this.thread.isDead(owner) && Atomics.compareExchange(words.lock, 0, owner, token) === owner
    );
  }
}

/** The whole milliseconds left, less one for the time that storing takes. */
export function msUntil(deadlineMs: number): number {
  return Math.max(0, Math.floor(deadlineMs - performance.now()) - 1);
}
