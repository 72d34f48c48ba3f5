/**
 * Calls to a Keyv that fail when its store does, and reads that change nothing. Left to themselves:
 *
 * - Keyv 5 makes a miss of a failed read. Keyv 6 does too, and emits 'error'.
 * - `@keyv/redis` 5 makes a miss or a success of any failure, and emits 'error'.
 * - Both Keyvs delete a key that they read as expired, and `@keyv/memcache` 2 reports every miss as
 *   expired. The delete comes a round trip later, and erases what was written in between.
 *
 * So each call is made on an object derived from the Keyv, which keeps its serializer, prefix and
 * hooks, deletes nothing as it reads, and notes its errors.
 */

/** What is used of a Keyv instance. */
export interface KeyvLike {
  readonly ttl?: number | undefined;
  readonly namespace?: string | undefined;
  get(key: string): Promise<unknown>;
  set(key: string, value: string, ttl?: number): Promise<unknown>;
  delete(key: string): Promise<unknown>;
  iterator?: ((...args: never[]) => AsyncIterable<unknown>) | undefined;
}

/** A Keyv, the bridge that Keyv 6 puts before an older store, or a store. */
interface Layer {
  readonly _store?: Layer;
  readonly client?: { readonly servers?: unknown; readonly flush?: unknown };
  get?(key: string): unknown;
  on?(event: 'error', listener: (error: unknown) => void): unknown;
  emit?(event: string, ...args: unknown[]): unknown;
}

/** The errors that a store has emitted. It gets one listener, however many caches use it. */
interface Errors {
  count: number;
  last?: unknown;
}

const errorsByStore = new WeakMap<Layer, Errors>();

const NO_DELETES = { delete: async () => false, deleteMany: async () => [] };

export class KeyvCalls {
  readonly isMemcached: boolean;
  private readonly errors: Errors;
  /** The Keyv for reading. */
  private readonly reader: KeyvLike;

  constructor(private readonly keyv: KeyvLike) {
    const outer = (keyv as Layer)._store;
    const inner = isBridge(outer) ? outer._store : undefined;
    const store = inner ?? outer ?? (keyv as Layer);
    this.errors = errorsOf(store);
    this.isMemcached = isMemcached(store);
    const bridge = inner && {
      _store: derive(outer!, { _store: { ...NO_DELETES, get: (key: string) => inner.get!(key) } }),
    };
    this.reader = outer ? derive(keyv, { ...NO_DELETES, ...bridge }) : keyv;
  }

  /** An error that a store emits may be another call's, so it never overrules a value. */
  get(key: string): Promise<unknown> {
    return this.call(
      this.reader,
      (keyv) => keyv.get(key),
      (value) => value !== undefined,
    );
  }

  async set(key: string, text: string, ttlMs: number): Promise<void> {
    if ((await this.call(this.keyv, (keyv) => keyv.set(key, text, ttlMs))) !== false) return;
    throw new Error('the store refused a write');
  }

  private async call(
    target: KeyvLike,
    send: (keyv: KeyvLike) => Promise<unknown>,
    isCertain: (result: unknown) => boolean = () => false,
  ): Promise<unknown> {
    const emitted: unknown[] = [];
    const emit = (event: string, ...args: unknown[]): unknown => {
      if (event === 'error') emitted.push(args[0]);
      return (this.keyv as Layer).emit?.(event, ...args);
    };
    const countBefore = this.errors.count;
    const isKeyv = (target as Layer)._store !== undefined;
    const overrides = { emit, throwOnErrors: true, _throwOnErrors: true };
    const result = await send(isKeyv ? derive(target, overrides) : target);
    if (isCertain(result)) return result;
    if (emitted.length > 0) throw emitted[0];
    if (this.errors.count !== countBefore) throw this.errors.last;
    return result;
  }
}

function derive<T extends object>(base: T, overrides: object): T {
  return Object.create(base, Object.getOwnPropertyDescriptors(overrides)) as T;
}

function isBridge(layer: Layer | undefined): layer is Layer {
  return layer !== undefined && '_storeHandlesNamespace' in layer;
}

/** By its class, or by the memjs client in it, since bundlers rename classes. */
function isMemcached(store: Layer): boolean {
  const { client } = store;
  const hasMemjs = Array.isArray(client?.servers) && typeof client.flush === 'function';
  return hasMemjs || /memcache/i.test(store.constructor?.name ?? '');
}

function errorsOf(store: Layer): Errors {
  const known = errorsByStore.get(store);
  if (known) return known;
  const errors: Errors = { count: 0 };
  errorsByStore.set(store, errors);
  store.on?.('error', (error) => {
    errors.count++;
    errors.last = error;
  });
  return errors;
}
