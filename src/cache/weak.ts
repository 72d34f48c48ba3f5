/**
 * Weak keys and weak values. The object stays on this thread's heap, behind a `WeakRef`, and the
 * store holds a number that stands for it.
 */
import { createKeyCodec } from '../codec/keys/keys.js';
import type { KeyCodec, ValueCodec } from '../codec/types.js';
import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import type { Packet } from '../support/packet.js';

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
  private readonly packets = new WeakMap<object, Packet>();
  private readonly table: WeakTable<K>;

  constructor(removeKey: (key: Packet) => void) {
    this.table = new WeakTable((id) => removeKey(ids.encode(id).copy()));
  }

  encode(key: K): Packet {
    if (!isObject(key)) throw notAnObject('INVALID_KEY', 'weakKeys', key);
    let packet = this.packets.get(key);
    if (!packet) this.packets.set(key, (packet = ids.encode(this.table.add(key)).copy()));
    return packet;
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
  private readonly keysById = new Map<number, Packet>();
  private readonly table: WeakTable<V>;

  /** `removeValue` must remove the key's entry only if it still holds that value. */
  constructor(removeValue: (key: Packet, value: Packet) => void) {
    this.table = new WeakTable((id) => {
      const key = this.keysById.get(id);
      this.keysById.delete(id);
      if (key) removeValue(key, valuePacket(id));
    });
  }

  /** Each write gets a number of its own, which `bind` then ties to its key. */
  encode(value: V): Packet {
    if (!isObject(value)) throw notAnObject('INVALID_VALUE', 'weakValues', value);
    return valuePacket(this.table.add(value));
  }

  bind(value: Packet, key: Packet): void {
    this.keysById.set(ids.decode(value), key.copy());
  }

  decode(packet: Packet): V {
    return this.table.get(ids.decode(packet));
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
