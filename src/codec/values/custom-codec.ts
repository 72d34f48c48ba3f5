import { types } from 'node:util';
import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import type { Packet } from '../../support/packet.js';
import type { Codec, Decoded, ValueCodec } from '../types.js';
import { deepFreeze } from './freeze.js';
import { codecMismatch, copyToBuffer, encodeBytes, undefinedValue, ValueTag } from './scalars.js';

/** The `codec` option, in shared memory and outside the process alike. */
export class CustomCodec<V> implements ValueCodec<V> {
  constructor(private readonly codec: Codec<V>) {}

  encode(value: V): Packet {
    if (value === undefined) throw undefinedValue();
    const bytes: unknown = this.codec.encode(value);
    if (types.isUint8Array(bytes)) return encodeBytes(bytes, ValueTag.CUSTOM);
    throw new CacheError(
      'INVALID_VALUE',
      `The codec's encode returned ${brief(bytes)}. It must return a Uint8Array or a Buffer.`,
    );
  }

  decode(packet: Packet): V {
    if (packet.tag !== ValueTag.CUSTOM) throw codecMismatch('without');
    const value = this.codec.decode(copyToBuffer(packet));
    if (value !== undefined) return value;
    throw new CacheError(
      'INVALID_VALUE',
      "The codec's decode returned undefined. It must return the value that was encoded.",
    );
  }

  decodeFrozen(packet: Packet): Decoded<V> {
    return deepFreeze(this.decode(packet));
  }
}
