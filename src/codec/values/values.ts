/** Values in shared memory: scalars as they are, and everything else as a tape. */
import type { Packet } from '../../support/packet.js';
import { ClassRegistry } from '../classes.js';
import { Shapes } from '../tape/shapes.js';
import { isFreezable, tapeBytes } from '../tape/tape-input.js';
import { TapeReader } from '../tape/tape-reader.js';
import { TapeWriter } from '../tape/tape-writer.js';
import type { Decoded, ShapeTable, ValueCodec, ValueOptions } from '../types.js';
import { CustomCodec } from './custom-codec.js';
import { canBoxFloats, deepFreeze, unfrozen } from './freeze.js';
import { decodeScalar, encodeScalar, ValueTag } from './scalars.js';

/** A float's tag, and the shortest field for it. */
const LEAST_FLOAT_BYTES = 5;

class TapeCodec<V> implements ValueCodec<V> {
  constructor(
    private readonly classes: ClassRegistry,
    private readonly shapes: Shapes,
  ) {}

  encode(value: V): Packet {
    return encodeScalar(value) ?? new TapeWriter(this.classes, this.shapes).encode(value);
  }

  decode(packet: Packet): V {
    return (packet.tag === ValueTag.TAPE ? this.readTape(packet) : decodeScalar(packet)) as V;
  }

  decodeFrozen(packet: Packet): Decoded<V> {
    if (packet.tag !== ValueTag.TAPE) return deepFreeze(decodeScalar(packet) as V);
    if (!isFreezable(packet) || !canBoxFloats(tapeBytes(packet) / LEAST_FLOAT_BYTES)) {
      return unfrozen(this.readTape(packet) as V);
    }
    const reader = new TapeReader(packet, this.classes, this.shapes, true);
    const value = reader.read() as V;
    return { value, isFrozen: true, heapBytes: reader.heapBytes(packet.length) };
  }

  private readTape(packet: Packet): unknown {
    // A class's decode may call a cache, which would overwrite a scratch packet.
    const stable = this.classes.hasDecoders && !isFreezable(packet) ? packet.copy() : packet;
    return new TapeReader(stable, this.classes, this.shapes, false).read();
  }
}

/** The codec for a cache's values. Its packets mean nothing without the table of `shapes`. */
export function createValueCodec<V>({
  classes,
  codec,
  shapes,
}: ValueOptions<V> & { shapes: ShapeTable }): ValueCodec<V> {
  if (codec) return new CustomCodec(codec);
  return new TapeCodec(ClassRegistry.of(classes), Shapes.of(shapes));
}

/** Whether a packet with this tag holds a plain string. */
export function isStringTag(tag: number): boolean {
  return tag <= ValueTag.UTF16;
}
