/**
 * A value is bytes and a tag that says how to read them. A string, a number, a constant or bytes
 * are stored as they are, in shared memory and outside the process alike.
 */
import { types } from 'node:util';
import { CacheError } from '../../support/errors.js';
import { MAX_ENTRY_BYTES } from '../../support/limits.js';
import { type Packet, ScratchPacket } from '../../support/packet.js';
import { isDetached, prototypeOf } from '../objects.js';
import { invalid, tooLarge, unreadable } from '../refusals.js';
import { isLatin1, LONGEST_LOOP_TEXT, textBuffer, writeLatin1Words } from '../text.js';

/** Remote tiers keep all but the last, so their meanings must never change. */
export const ValueTag = {
  LATIN1: 0,
  UTF8: 1,
  /** Little-endian code units. */
  UTF16: 2,
  /** 4 bytes, little-endian. */
  INT32: 3,
  /** 8 bytes, little-endian. */
  FLOAT: 4,
  /** One byte: a position in `CONSTANTS`. */
  CONSTANT: 5,
  UINT8_ARRAY: 6,
  BUFFER: 7,
  /** What the user's codec returned. */
  CUSTOM: 8,
  /** These two are only outside the process: see portable/. */
  EXACT: 9,
  MESSAGE_PACK: 10,
  /** Only in shared memory: see tape/. */
  TAPE: 11,
} as const;

const CONSTANTS = [null, false, true];

const scratch = new ScratchPacket();

/** A scratch packet, or undefined for a value that needs a format for objects. */
export function encodeScalar(value: unknown): Packet | undefined {
  if (typeof value === 'string') return encodeString(value);
  if (typeof value === 'number') return encodeNumber(value);
  if (typeof value === 'boolean' || value === null) return encodeConstant(value);
  if (value === undefined) throw undefinedValue();
  if (!ArrayBuffer.isView(value) || !types.isUint8Array(value)) return undefined;
  if (value.length === 0 && isDetached(value.buffer)) return undefined;
  const prototype = prototypeOf(value);
  if (prototype === Buffer.prototype) return encodeBytes(value, ValueTag.BUFFER);
  return prototype === Uint8Array.prototype ? encodeBytes(value, ValueTag.UINT8_ARRAY) : undefined;
}

/** Refuses a packet with any other tag, or of the wrong length. */
export function decodeScalar(packet: Packet): unknown {
  const { tag, start, length } = packet;
  if (tag === ValueTag.LATIN1) return textBuffer(packet).latin1Slice(start, start + length);
  if (tag === ValueTag.INT32 && length === 4) return packet.slab.words[start >> 2];
  return decodeRareScalar(packet);
}

function decodeRareScalar(packet: Packet): unknown {
  const { slab, start, length } = packet;
  switch (packet.tag) {
    case ValueTag.UTF8:
      return textBuffer(packet).utf8Slice(start, start + length);
    case ValueTag.UTF16:
      return textBuffer(packet).ucs2Slice(start, start + length);
    case ValueTag.FLOAT:
      if (length === 8) return slab.floats[start >> 3];
      break;
    case ValueTag.CONSTANT:
      if (length === 1 && slab.bytes[start] < CONSTANTS.length) return CONSTANTS[slab.bytes[start]];
      break;
    case ValueTag.UINT8_ARRAY:
      return new Uint8Array(packet.view());
    case ValueTag.BUFFER:
      return copyToBuffer(packet);
    case ValueTag.CUSTOM:
      throw codecMismatch('with');
  }
  throw unreadable('value');
}

function take(length: number, tag: number): Packet {
  if (length > MAX_ENTRY_BYTES) throw tooLarge('value');
  return scratch.take(length, tag);
}

function encodeString(text: string): Packet {
  let packet = take(text.length, ValueTag.LATIN1);
  if (text.length <= LONGEST_LOOP_TEXT) {
    if (writeLatin1Words(text, packet.slab.words, 0)) return packet;
  } else if (isLatin1(text)) {
    textBuffer(packet).latin1Write(text, packet.start, packet.length);
    return packet;
  }
  if (text.isWellFormed()) {
    packet = take(Buffer.byteLength(text), ValueTag.UTF8);
    textBuffer(packet).utf8Write(text, packet.start, packet.length);
  } else {
    packet = take(2 * text.length, ValueTag.UTF16);
    textBuffer(packet).ucs2Write(text, packet.start, packet.length);
  }
  return packet;
}

function encodeNumber(value: number): Packet {
  const isInt32 = Object.is(value | 0, value);
  const packet = isInt32 ? scratch.take(4, ValueTag.INT32) : scratch.take(8, ValueTag.FLOAT);
  if (isInt32) packet.slab.words[0] = value;
  else packet.slab.floats[0] = value;
  return packet;
}

function encodeConstant(value: boolean | null): Packet {
  const packet = scratch.take(1, ValueTag.CONSTANT);
  packet.slab.words[0] = CONSTANTS.indexOf(value);
  return packet;
}

export function encodeBytes(bytes: Uint8Array, tag: number): Packet {
  const packet = take(bytes.length, tag);
  if (bytes.length > 0) packet.slab.bytes.set(bytes, packet.start);
  return packet;
}

/** Not from Node's pool, so that its `buffer` holds these bytes alone and can be transferred. */
export function copyToBuffer(packet: Packet): Buffer {
  const copy = Buffer.allocUnsafeSlow(packet.length);
  copy.set(packet.view());
  return copy;
}

export function undefinedValue(): CacheError {
  return invalid('value', [], 'is undefined', 'Store null to remember that there is nothing');
}

export function codecMismatch(how: 'with' | 'without'): CacheError {
  return new CacheError(
    'CONFIG_MISMATCH',
    `The entry was written ${how} a codec. Give everything that shares the cache the same codec option.`,
  );
}
