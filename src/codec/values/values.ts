/**
 * Values become bytes and a tag that says how to read them. Strings, numbers and bytes are stored
 * as they are. An object takes the first of three forms that brings it back unchanged: a record
 * (records.ts), MessagePack (ordinary.ts), or the exact format (exact-format.ts).
 *
 * A codec without a shape table never uses the last two tags, and its packets mean the same in
 * every process. Remote tiers keep them, so a tag's meaning must never change.
 */
import { types } from 'node:util';
import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { MAX_ENTRY_BYTES } from '../../support/limits.js';
import { type Packet, ScratchPacket } from '../../support/packet.js';
import { ByteReader, ByteWriter } from '../bytes.js';
import { ClassRegistry } from '../classes.js';
import { ExactReader } from '../kinds/object-reader.js';
import { ExactWriter } from '../kinds/object-writer.js';
import { isDetached, prototypeOf, symbolProperty } from '../objects.js';
import { MessagePack } from '../portable/message-pack.js';
import { Records } from '../records.js';
import { invalid, tooLarge, unreadable } from '../refusals.js';
import { Shapes } from '../tape/shapes.js';
import { isLatin1, LONGEST_LOOP_TEXT, textBuffer, writeLatin1Words } from '../text.js';
import type { Classes, Codec, ShapeTable, ValueCodec } from '../types.js';

const LATIN1 = 0;
const UTF8 = 1;
/** Little-endian code units. */
const UTF16 = 2;
/** 4 bytes, little-endian. */
const INT32 = 3;
/** 8 bytes, little-endian. */
const FLOAT = 4;
/** One byte: a position in `CONSTANTS`. */
const CONSTANT = 5;
const UINT8_ARRAY = 6;
const BUFFER = 7;
/** What the user's codec returned. */
const CUSTOM = 8;
const EXACT = 9;
const MESSAGE_PACK = 10;
const MESSAGE_PACK_WITH_SHAPES = 11;
const RECORD = 12;

const CONSTANTS = [null, false, true];

/** The formats that depend on a shape table. All the codecs of a table share them. */
interface ShapedFormats {
  shapes: Shapes;
  records: Records;
  messagePack: MessagePack;
}

const shapedFormats = new WeakMap<ShapeTable, ShapedFormats>();
const portableMessagePack = new MessagePack(undefined);
const scratch = new ScratchPacket();

class BuiltInCodec<V> implements ValueCodec<V> {
  /** Found on the first object, since many caches never see one. */
  private shaped: ShapedFormats | undefined;

  constructor(
    private readonly classes: ClassRegistry,
    private readonly table: ShapeTable | undefined,
  ) {}

  encode(value: V): Packet {
    if (typeof value === 'string') return encodeString(value);
    if (typeof value === 'number') return encodeNumber(value);
    if (typeof value === 'boolean' || value === null)
      return encodeConstant(value as boolean | null);
    if (typeof value === 'object') return this.encodeObject(value);
    if (value === undefined) throw undefinedValue();
    return this.encodeExactly(value);
  }

  decode(packet: Packet): V {
    const { tag, start } = packet;
    if (tag === LATIN1) return textBuffer(packet).latin1Slice(start, start + packet.length) as V;
    if (tag === RECORD) return this.formats().records.decode(packet) as V;
    if (tag === INT32 && packet.length === 4) return packet.slab.words[start >> 2] as V;
    return this.decodeOther(packet) as V;
  }

  private encodeObject(value: object): Packet {
    const prototype = prototypeOf(value);
    if (prototype === Object.prototype && this.table) {
      const record = this.tryRecord(value);
      if (record) return record;
    } else if (types.isUint8Array(value) && (value.length > 0 || !isDetached(value.buffer))) {
      if (prototype === Buffer.prototype) return encodeBytes(value, BUFFER);
      if (prototype === Uint8Array.prototype) return encodeBytes(value, UINT8_ARRAY);
    }
    const bytes = (this.table ? this.formats().messagePack : portableMessagePack).encode(value);
    if (bytes) return encodeBytes(bytes, this.table ? MESSAGE_PACK_WITH_SHAPES : MESSAGE_PACK);
    return this.encodeExactly(value);
  }

  private tryRecord(object: object): Packet | undefined {
    const { shapes, records } = this.formats();
    const names = Object.keys(object);
    const shape = shapes.find(names) ?? shapes.propose(names);
    if (!shape || symbolProperty(object)) return undefined;
    // Getters run here, before the scratch packet is taken. One may even delete a property.
    const values = Object.values(object);
    return values.length === names.length ? records.encode(shape, values, RECORD) : undefined;
  }

  private encodeExactly(value: unknown): Packet {
    const bytes = new ByteWriter('value');
    new ExactWriter(bytes, this.classes).write(value);
    return bytes.finish(EXACT);
  }

  private decodeOther(packet: Packet): unknown {
    const { slab, start, length } = packet;
    switch (packet.tag) {
      case UTF8:
        return textBuffer(packet).utf8Slice(start, start + length);
      case UTF16:
        return textBuffer(packet).ucs2Slice(start, start + length);
      case FLOAT:
        if (length === 8) return slab.floats[start >> 3];
        break;
      case CONSTANT:
        if (length === 1 && slab.bytes[start] < CONSTANTS.length)
          return CONSTANTS[slab.bytes[start]];
        break;
      case UINT8_ARRAY:
        return new Uint8Array(packet.view());
      case BUFFER:
        return copyToBuffer(packet);
      case EXACT: {
        // A class's decode may call a cache, which would overwrite a scratch packet.
        const stable = this.classes.hasDecoders ? packet.copy() : packet;
        return new ExactReader(new ByteReader(stable, 'value'), this.classes).read();
      }
      case MESSAGE_PACK:
        return portableMessagePack.decode(packet);
      case MESSAGE_PACK_WITH_SHAPES:
        return this.formats().messagePack.decode(packet);
      case CUSTOM:
        throw codecMismatch('with');
    }
    throw unreadable('value');
  }

  private formats(): ShapedFormats {
    return (this.shaped ??= formatsOf(this.table));
  }
}

class CustomCodec<V> implements ValueCodec<V> {
  constructor(private readonly codec: Codec<V>) {}

  encode(value: V): Packet {
    if (value === undefined) throw undefinedValue();
    const bytes: unknown = this.codec.encode(value);
    if (types.isUint8Array(bytes)) return encodeBytes(bytes, CUSTOM);
    throw new CacheError(
      'INVALID_VALUE',
      `The codec's encode returned ${brief(bytes)}. It must return a Uint8Array or a Buffer.`,
    );
  }

  decode(packet: Packet): V {
    if (packet.tag !== CUSTOM) throw codecMismatch('without');
    const value = this.codec.decode(copyToBuffer(packet));
    if (value !== undefined) return value;
    throw new CacheError(
      'INVALID_VALUE',
      "The codec's decode returned undefined. It must return the value that was encoded.",
    );
  }
}

/** The codec for a cache's values. Without `shapes`, its packets can leave the process. */
export function createValueCodec<V>(options: {
  classes?: Classes;
  codec?: Codec<V>;
  shapes?: ShapeTable;
}): ValueCodec<V> {
  if (options.codec) return new CustomCodec(options.codec);
  return new BuiltInCodec(ClassRegistry.of(options.classes), options.shapes);
}

/** Whether a packet with this tag holds a plain string. */
export function isStringTag(tag: number): boolean {
  return tag <= UTF16;
}

function formatsOf(table: ShapeTable | undefined): ShapedFormats {
  if (!table) throw unreadable('value');
  let formats = shapedFormats.get(table);
  if (!formats) {
    const shapes = new Shapes(table);
    formats = { shapes, records: new Records(shapes), messagePack: new MessagePack(shapes) };
    shapedFormats.set(table, formats);
  }
  return formats;
}

function take(length: number, tag: number): Packet {
  if (length > MAX_ENTRY_BYTES) throw tooLarge('value');
  return scratch.take(length, tag);
}

function encodeString(text: string): Packet {
  let packet = take(text.length, LATIN1);
  if (text.length <= LONGEST_LOOP_TEXT) {
    if (writeLatin1Words(text, packet.slab.words, 0)) return packet;
  } else if (isLatin1(text)) {
    textBuffer(packet).latin1Write(text, packet.start, packet.length);
    return packet;
  }
  if (text.isWellFormed()) {
    packet = take(Buffer.byteLength(text), UTF8);
    textBuffer(packet).utf8Write(text, packet.start, packet.length);
  } else {
    packet = take(2 * text.length, UTF16);
    textBuffer(packet).ucs2Write(text, packet.start, packet.length);
  }
  return packet;
}

function encodeNumber(value: number): Packet {
  const isInt32 = Object.is(value | 0, value);
  const packet = isInt32 ? scratch.take(4, INT32) : scratch.take(8, FLOAT);
  if (isInt32) packet.slab.words[0] = value;
  else packet.slab.floats[0] = value;
  return packet;
}

function encodeConstant(value: boolean | null): Packet {
  const packet = scratch.take(1, CONSTANT);
  packet.slab.words[0] = CONSTANTS.indexOf(value);
  return packet;
}

function encodeBytes(bytes: Uint8Array, tag: number): Packet {
  const packet = take(bytes.length, tag);
  if (bytes.length > 0) packet.slab.bytes.set(bytes, packet.start);
  return packet;
}

/** Not from Node's pool, so that its `buffer` holds these bytes alone and can be transferred. */
function copyToBuffer(packet: Packet): Buffer {
  const copy = Buffer.allocUnsafeSlow(packet.length);
  copy.set(packet.view());
  return copy;
}

function undefinedValue(): CacheError {
  return invalid('value', [], 'is undefined', 'Store null to remember that there is nothing');
}

function codecMismatch(how: 'with' | 'without'): CacheError {
  return new CacheError(
    'CONFIG_MISMATCH',
    `The entry was written ${how} a codec. Give everything that shares the cache the same codec option.`,
  );
}
