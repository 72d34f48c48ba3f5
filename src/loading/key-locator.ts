import { copyKey } from '../codec/keys/key-copy.js';
import type { KeyCodec } from '../codec/types.js';
import type { Store } from '../store/store.js';
import type { Packet } from '../support/packet.js';
import type { LocatedKey } from './terms.js';

/** Pairs keys with their bytes and hash, and keeps a pair true while a load waits to start. */
export class KeyLocator<K> {
  constructor(
    private readonly codec: KeyCodec<K>,
    private readonly store: Store,
    /** Whether keys are told apart by identity, and so can be neither copied nor changed. */
    private readonly isByIdentity: boolean,
    private readonly hasClasses: boolean,
  ) {}

  locate(key: K): LocatedKey<K> {
    const encoded = this.codec.encode(key);
    const packet = typeof key === 'object' ? encoded : encoded.copy();
    return { key, packet, hash: this.store.hash(packet) };
  }

  decode(ownedPacket: Packet): LocatedKey<K> {
    const key = this.codec.decode(ownedPacket);
    return { key, packet: ownedPacket, hash: this.store.hash(ownedPacket) };
  }

  /** The key for a load to keep, since its caller may change the object that it passed. */
  retain(located: LocatedKey<K>): LocatedKey<K> {
    if (typeof located.key !== 'object' || this.isByIdentity) return located;
    return { key: copyKey(located.key), packet: located.packet, hash: located.hash };
  }

  /**
   * For a loader that starts after its caller has gone on. `retain` copies no instance of a class,
   * so one that has been changed since is rebuilt from its bytes.
   */
  restore(retained: LocatedKey<K>): LocatedKey<K> {
    if (typeof retained.key !== 'object' || this.isByIdentity || !this.hasClasses) return retained;
    return this.isIntact(retained) ? retained : this.decode(retained.packet);
  }

  private isIntact({ key, packet }: LocatedKey<K>): boolean {
    try {
      return this.codec.encode(key).view().equals(packet.view());
    } catch {
      return false;
    }
  }
}
