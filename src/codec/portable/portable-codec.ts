/**
 * Values as bytes that mean the same in every process and release: format version 1, for remote
 * tiers and snapshots. An object is MessagePack if that brings it back unchanged, and otherwise in
 * the exact format. The main entry point must not import this folder, which loads msgpackr.
 */
import type { Packet } from '../../support/packet.js';
import { ByteReader, ByteWriter } from '../bytes.js';
import { ClassRegistry } from '../classes.js';
import { isObject } from '../objects.js';
import type { Decoded, ValueCodec, ValueOptions } from '../types.js';
import { CustomCodec } from '../values/custom-codec.js';
import { deepFreeze, unfrozen } from '../values/freeze.js';
import { decodeScalar, encodeBytes, encodeScalar, ValueTag } from '../values/scalars.js';
import { ExactReader, ExactWriter } from './exact-format.js';
import { packOrdinary, unpackOrdinary } from './message-pack.js';

class PortableCodec<V> implements ValueCodec<V> {
  constructor(private readonly classes: ClassRegistry) {}

  encode(value: V): Packet {
    const scalar = encodeScalar(value);
    if (scalar) return scalar;
    const packed = isObject(value) && packOrdinary(value);
    if (packed) return encodeBytes(packed, ValueTag.MESSAGE_PACK);
    const bytes = new ByteWriter('value');
    new ExactWriter(bytes, this.classes).write(value);
    return bytes.finish(ValueTag.EXACT);
  }

  decode(packet: Packet): V {
    if (packet.tag === ValueTag.EXACT) return this.exactReader(packet).read() as V;
    if (packet.tag === ValueTag.MESSAGE_PACK) return unpackOrdinary(packet) as V;
    return decodeScalar(packet) as V;
  }

  decodeFrozen(packet: Packet): Decoded<V> {
    if (packet.tag !== ValueTag.EXACT) return deepFreeze(this.decode(packet));
    const reader = this.exactReader(packet);
    const value = reader.read() as V;
    return reader.hasDecodedInstance ? unfrozen(value) : deepFreeze(value);
  }

  private exactReader(packet: Packet): ExactReader {
    // A class's decode may call a cache, which would overwrite a scratch packet.
    const stable = this.classes.hasDecoders ? packet.copy() : packet;
    return new ExactReader(new ByteReader(stable, 'value'), this.classes);
  }
}

/** The codec for values that leave the process. A packet's tag must be kept with its bytes. */
export function createPortableCodec<V>({ classes, codec }: ValueOptions<V>): ValueCodec<V> {
  return codec ? new CustomCodec(codec) : new PortableCodec(ClassRegistry.of(classes));
}
