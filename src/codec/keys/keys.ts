/**
 * Keys become canonical bytes: two keys are the same entry exactly when their bytes are equal.
 * Remote tiers name their entries by these bytes, so the format must never change.
 *
 * The last byte says what comes before it. It is last so that text starts on a word boundary, and
 * never zero, so that padding cannot make two keys alike. Everything is little-endian.
 *
 *   characters  01    a string that is all Latin-1
 *   code units  02    any other string, as UTF-16
 *   4 bytes     03    a number that is a 32-bit integer (-0 is 0)
 *   8 bytes     04    any other number but NaN
 *   a part      05    everything else: see key-parts.ts
 */
import { MAX_ENTRY_BYTES } from '../../support/limits.js';
import { Packet, ScratchPacket, Slab } from '../../support/packet.js';
import { ByteCounter, ByteReader, ByteWriter, type FieldWriter } from '../bytes.js';
import { ClassRegistry } from '../classes.js';
import { KeyPartReader, KeyPartWriter } from './key-parts.js';
import { invalid, tooLarge, unreadable } from '../refusals.js';
import { isLatin1, textBuffer, writeLatin1Words } from '../text.js';
import type { Classes, KeyCodec } from '../types.js';

const LATIN1 = 1;
const UTF16 = 2;
const INT32 = 3;
const FLOAT = 4;
const PART = 5;

const LONGEST_SHORT_KEY = 63;

/** Numbers and short strings always fit here, so the hot path checks no sizes. */
const shortKey = new Packet(new Slab(LONGEST_SHORT_KEY + 1), 0, 0, 0);
const { words: shortWords, floats: shortFloats } = shortKey.slab;
const longKey = new ScratchPacket();

class StructuralKeyCodec<K> implements KeyCodec<K> {
  constructor(private readonly classes: ClassRegistry) {}

  encode(key: K): Packet {
    if (typeof key === 'string') {
      if (key.length > LONGEST_SHORT_KEY || !writeLatin1Words(key, shortWords, LATIN1)) {
        return encodeOtherString(key);
      }
      shortKey.length = key.length + 1;
      return shortKey;
    }
    if (typeof key === 'number' && !Number.isNaN(key)) return encodeNumber(key);
    return this.encodePart(key);
  }

  decode(packet: Packet): K {
    return this.decodeAny(packet) as K;
  }

  private encodePart(key: unknown): Packet {
    if (key === undefined || key === null) {
      const remedy = `Check the key before the call, or use [${key}] if it is meant`;
      throw invalid('key', [], `is ${key}`, remedy);
    }
    const measure = (): number => this.writePart(key, new ByteCounter('key')).length;
    return this.writePart(key, new ByteWriter('key', measure)).finish(0);
  }

  private writePart<Writer extends FieldWriter>(key: unknown, bytes: Writer): Writer {
    new KeyPartWriter(bytes, this.classes).write(key);
    bytes.byte(PART);
    return bytes;
  }

  private decodeAny(packet: Packet): unknown {
    const { slab, start } = packet;
    const end = start + packet.length - 1;
    switch (slab.bytes[end]) {
      case LATIN1:
        return textBuffer(packet).latin1Slice(start, end);
      case UTF16:
        return textBuffer(packet).ucs2Slice(start, end);
      case INT32:
        return slab.words[start >> 2];
      case FLOAT:
        return slab.floats[start >> 3];
      case PART:
        // A class's decode may call a cache, which would overwrite a scratch packet.
        return new KeyPartReader(new ByteReader(packet.copy(), 'key'), this.classes).read();
      default:
        throw unreadable('key');
    }
  }
}

/** The codec for keys that are compared by structure. */
export function createKeyCodec<K>(classes: Classes | undefined): KeyCodec<K> {
  return new StructuralKeyCodec(ClassRegistry.of(classes));
}

function encodeNumber(key: number): Packet {
  if ((key | 0) === key) {
    shortWords[0] = key;
    shortWords[1] = INT32;
    shortKey.length = 5;
  } else {
    shortFloats[0] = key;
    shortWords[2] = FLOAT;
    shortKey.length = 9;
  }
  return shortKey;
}

function encodeOtherString(key: string): Packet {
  const isNarrow = key.length < MAX_ENTRY_BYTES && isLatin1(key);
  const textBytes = isNarrow ? key.length : 2 * key.length;
  if (textBytes >= MAX_ENTRY_BYTES) throw tooLarge('key');
  const packet = longKey.take(textBytes + 1, 0);
  const bytes = textBuffer(packet);
  packet.slab.words[(packet.start + textBytes) >> 2] = 0;
  if (isNarrow) bytes.latin1Write(key, packet.start, textBytes);
  else bytes.ucs2Write(key, packet.start, textBytes);
  bytes[packet.start + textBytes] = isNarrow ? LATIN1 : UTF16;
  return packet;
}
