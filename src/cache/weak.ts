/**
 * Weak keys and weak values. The object stays on this thread's heap, behind a `WeakRef`, and the
 * store holds a number that stands for it.
 */
import { createKeyCodec } from '../codec/keys/keys.js';
import type { Decoded, KeyCodec, ValueCodec } from '../codec/types.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { Packet } from '../support/packet.js';

/** One that the value codec does not use. */
const WEAK_VALUE_TAG = 15;

const ids = createKeyCodec<number>(undefined);

/** Objects by number. `onCollected` hears of each once, unless it has been forgotten. */
class WeakTable<T> {
  private readonly refs = new Map<number, WeakRef<object>>();
  private readonly registry = new FinalizationRegistry<number>((id) => this.collect(id));
  private lastId = 0;

  constructor(private readonly onCollected: (id: number) => void) {}

  add(object: object): number {
    const ref = new WeakRef(object);
    this.refs.set(++this.lastId, ref);
    this.registry.register(object, this.lastId, ref);
    return this.lastId;
  }

  get(id: number): T {
    return this.refs.get(id)?.deref() as T;
  }

  forget(id: number): void {
    const ref = this.refs.get(id);
    if (ref) this.registry.unregister(ref);
    this.refs.delete(id);
  }

  /** Reports what has been collected, without waiting for the engine to say so. */
  sweep(): void {
    for (const [id, ref] of this.refs) if (!ref.deref()) this.collect(id);
  }

  collect(id: number): void {
    if (!this.refs.has(id)) return;
    this.forget(id);
    this.onCollected(id);
  }
}

/** Keys compared by identity. A collected key decodes as `undefined`. */
export class WeakKeys<K> implements KeyCodec<K> {
  private readonly idsByKey = new WeakMap<object, number>();
  private readonly table: WeakTable<K>;

  constructor(removeKey: (key: Packet) => void) {
    this.table = new WeakTable((id) => removeKey(ids.encode(id).copy()));
  }

  encode(key: K): Packet {
    if (!isObject(key)) throw notAnObject('INVALID_KEY', 'weakKeys', key);
    let id = this.idsByKey.get(key);
    if (id === undefined) this.idsByKey.set(key, (id = this.table.add(key)));
    return ids.encode(id).copy();
  }

  decode(packet: Packet): K {
    return this.table.get(ids.decode(packet));
  }

  sweep(): void {
    this.table.sweep();
  }
}

/** Values returned as the very object. A collected value decodes as `undefined`. */
export class WeakValues<V> implements ValueCodec<V> {
  /** As Latin-1 text, since each packet would keep a whole slab alive. */
  private readonly keysById = new Map<number, string>();
  private readonly table: WeakTable<V>;

  /** `removeValue` must remove the key's entry only if it still holds that value. */
  constructor(removeValue: (key: Packet, value: Packet) => void) {
    this.table = new WeakTable((id) => {
      const key = this.keysById.get(id);
      this.keysById.delete(id);
      if (key) removeValue(Packet.from(Buffer.from(key, 'latin1')), valuePacket(id));
    });
  }

  /** Each write gets a number of its own, which `bind` then ties to its key. */
  encode(value: V): Packet {
    if (!isObject(value)) throw notAnObject('INVALID_VALUE', 'weakValues', value);
    return valuePacket(this.table.add(value));
  }

  bind(value: Packet, key: Packet): void {
    this.keysById.set(ids.decode(value), key.view().toString('latin1'));
  }

  decode(packet: Packet): V {
    return this.table.get(ids.decode(packet));
  }

  /** The program's own object is never frozen. */
  decodeFrozen(packet: Packet): Decoded<V> {
    return { value: this.decode(packet), isFrozen: false, heapBytes: 0 };
  }

  /** Call once a value has left the cache and has been reported. */
  forget(value: Packet): void {
    const id = ids.decode(value);
    this.table.forget(id);
    this.keysById.delete(id);
  }

  sweep(): void {
    this.table.sweep();
  }
}

function valuePacket(id: number): Packet {
  const packet = ids.encode(id).copy();
  packet.tag = WEAK_VALUE_TAG;
  return packet;
}

function isObject(value: unknown): value is object {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}

function notAnObject(
  code: 'INVALID_KEY' | 'INVALID_VALUE',
  option: string,
  value: unknown,
): CacheError {
  return new CacheError(
    code,
    `${option}() holds objects by identity, and ${brief(value)} has none. Use an object, or ` +
      `build the cache without ${option}().`,
  );
}
