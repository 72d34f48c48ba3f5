/**
 * Changes the cache in front without ever putting an older value on top of a newer one.
 *
 * Loads need no help: the cache lets any write beat them. But `put` and `getIfPresent` store a value
 * after a round trip, during which a newer write may have come and gone. So they *watch* the key
 * first, every change is *noted*, and a value is stored only if its watch saw nothing. This object's
 * own changes are matched by name. Other threads' are counted in a few shared stripes, where a
 * false alarm costs one more read from the server. A lock makes each look and change one step; it
 * is waited for without blocking, since weighers and listeners run inside it.
 */

import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ThreadOptions } from '../../../cache/options.js';
import type { Cache } from '../../../cache/types.js';
import { parseDuration } from '../../../support/units.js';
import type { Address } from '../format.js';
import type { ThisThread } from './shared-words.js';

const LOCK_SPINS = 200;

/** A look at one key, from before a round trip until after it. */
export interface Watch<K> {
  readonly address: Address<K>;
  readonly foreignChanges: number;
  isChangedHere: boolean;
}

export class LocalCopies<K, V> {
  private readonly watches = new Map<string, Set<Watch<K>>>();
  /** How much of each shared stripe this object has counted itself. */
  private readonly ownChanges: Int32Array;

  constructor(
    private readonly cache: Cache<K, V>,
    private readonly thread: ThisThread,
    private readonly expireAfterWriteMs: number | undefined,
    private readonly expireAfter: ThreadOptions<K, V>['expireAfter'],
  ) {
    this.ownChanges = new Int32Array(thread.words.stripes.length);
  }

  /** Runs `roundTrip` while watching the key. */
  async watching<T>(address: Address<K>, roundTrip: (watch: Watch<K>) => Promise<T>): Promise<T> {
    const { name } = address;
    const watch = { address, foreignChanges: this.foreignChanges(name), isChangedHere: false };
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
  keepRead(watch: Watch<K>, value: V, expiresAtMs: number): Promise<void> {
    return this.locked(() => {
      if (this.hasChanged(watch)) return;
      this.note(watch.address.name);
      this.store(watch.address.key, value, expiresAtMs);
    });
  }

  /** Stores a value that was written to the server, or drops the key if it may not be the latest. */
  keepWritten(watch: Watch<K>, value: V, expiresAtMs: number): Promise<void> {
    return this.locked(() => {
      const hasChanged = this.hasChanged(watch);
      this.note(watch.address.name);
      if (hasChanged) this.cache.invalidate(watch.address.key);
      else this.store(watch.address.key, value, expiresAtMs);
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
    return this.locked(() => {
      const { stripes } = this.thread.words;
      for (let stripe = 0; stripe < stripes.length; stripe++) Atomics.add(stripes, stripe, 1);
      this.cache.invalidateAll();
    });
  }

  private store(key: K, value: V, expiresAtMs: number): void {
    if (expiresAtMs === Infinity) return this.cache.put(key, value);
    const ownTtlMs = this.expireAfter
      ? parseDuration(this.expireAfter(key, value), 'expireAfter')
      : (this.expireAfterWriteMs ?? Infinity);
    this.cache.put(key, value, { ttl: Math.min(ownTtlMs, msUntil(expiresAtMs)) });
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
    while (!this.tryLock()) await sleep(1);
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
