/**
 * The bytes that leave the process. Other processes, and other releases, read them: nothing here
 * may change without a new version. `docs/beyond-one-process.md` describes the same format.
 *
 *   name     "tc:" and the SHA-256 of the encoded key, in base64url
 *   record   | version 1 | value tag 1 | CRC-32 of tag and value 4, big-endian | encoded value |
 *   message  | version 1 | kind 1 | origin 8, big-endian | encoded key (kind 1) or tags in JSON (3) |
 *
 * Names have no version, so that a write by one release replaces the entry of another. They have
 * one length, so that no prefix and name can spell another prefix and name.
 */

import { createHash, randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { ThreadOptions } from '../../cache/options.js';
import { copyKey } from '../../codec/keys/key-copy.js';
import { createKeyCodec } from '../../codec/keys/keys.js';
import type { KeyCodec, ValueCodec } from '../../codec/types.js';
import { createPortableCodec } from '../../codec/portable/portable-codec.js';
import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { MAX_ENTRY_BYTES } from '../../support/limits.js';
import { Packet } from '../../support/packet.js';
import type { CheckedTags } from './remote-store.js';

const VERSION = 1;
const RECORD_HEADER_BYTES = 6;
const MESSAGE_HEADER_BYTES = 10;
const KEY_CHANGED = 1;
const ALL_CHANGED = 2;
/** The first release cannot read this kind, and so drops everything. */
const TAGS_CHANGED = 3;

/** Matches every name, and nothing else. */
export const NAME_PATTERN = /^tc:[\w-]{43}$/;

/** A key in the three forms that it is needed in. */
export interface Address<K> {
  /** A copy, so that a caller who changes the original meanwhile changes nothing. */
  readonly key: K;
  readonly bytes: Buffer;
  readonly name: string;
}

/** What a write concerns: one key, the entries with some tags, or with neither every key. */
export interface Scope<K> {
  address?: Address<K>;
  tags?: CheckedTags;
}

/** A write that a process has announced. */
export interface Change<K> extends Scope<K> {
  origin: bigint;
}

/** Reads a list of tags in JSON, if that is what it is. */
export function parseTags(json: string): CheckedTags | undefined {
  try {
    const tags: unknown = JSON.parse(json);
    return Array.isArray(tags) && tags.every((tag) => typeof tag === 'string') ? tags : undefined;
  } catch {
    return undefined;
  }
}

/** Text that no process will come up with again. */
export function uniqueId(): string {
  return randomBytes(12).toString('base64url');
}

/** A message about a key that nobody uses, which shows its sender that it hears the server. */
export function echoMessage(): Buffer {
  const key = createKeyCodec<string>(undefined).encode(`threadcache:echo:${uniqueId()}`).view();
  return Buffer.concat([Buffer.of(VERSION, KEY_CHANGED), Buffer.alloc(8), key]);
}

export class Format<K, V> {
  private readonly keys: KeyCodec<K>;
  private readonly values: ValueCodec<V>;

  constructor({ classes, codec }: ThreadOptions<K, V>) {
    this.keys = createKeyCodec<K>(classes);
    this.values = createPortableCodec<V>({ classes, codec });
  }

  addressOf(key: K): Address<K> {
    return this.addressFrom(Buffer.from(this.keys.encode(key).view()));
  }

  /**
   * Keeps a key as it is now, for use after a round trip. The copy has the caller's order of
   * properties and instances of classes, unless one of those has come to mean another key.
   */
  keeperOf(key: K, { bytes }: Address<K>): () => K {
    const copy = copyKey(key);
    if (typeof copy !== 'object') return () => copy;
    return () => (this.isEncodedAs(copy, bytes) ? copy : this.keys.decode(Packet.from(bytes)));
  }

  encodeRecord(address: Address<K>, value: V): Buffer {
    const packet = this.values.encode(value);
    if (address.bytes.length + packet.length > MAX_ENTRY_BYTES) {
      throw new CacheError(
        'LIMIT_EXCEEDED',
        `The key ${brief(address.key)} and its value take more than 256 MiB. Store less per key.`,
      );
    }
    const record = Buffer.allocUnsafe(RECORD_HEADER_BYTES + packet.length);
    record[0] = VERSION;
    record[1] = packet.tag;
    record.set(packet.view(), RECORD_HEADER_BYTES);
    record.writeUInt32BE(checksumOf(record), 2);
    return record;
  }

  decodeRecord(address: Address<K>, record: Buffer, freezes = false): V {
    const unreadable = (reason: string, options?: { cause: unknown }): CacheError =>
      new CacheError(
        'INVALID_VALUE',
        `The server's entry for ${brief(address.key)} counts as a miss, because ${reason}. ` +
          'Give every process that shares these entries the same classes and codec, and let nothing else write to them.',
        options,
      );
    if (record.length < RECORD_HEADER_BYTES || record[0] !== VERSION) {
      throw unreadable(`it is not in format ${VERSION}`);
    }
    if (record.readUInt32BE(2) !== checksumOf(record)) throw unreadable('it is damaged');
    try {
      const packet = Packet.from(record.subarray(RECORD_HEADER_BYTES), record[1]);
      return freezes ? this.values.decodeFrozen(packet).value : this.values.decode(packet);
    } catch (cause) {
      throw unreadable('it cannot be decoded', { cause });
    }
  }

  encodeMessage({ origin, address, tags }: Change<K>): Buffer {
    const body = address?.bytes ?? Buffer.from(tags ? JSON.stringify(tags) : '');
    const message = Buffer.allocUnsafe(MESSAGE_HEADER_BYTES + body.length);
    message[0] = VERSION;
    message[1] = address ? KEY_CHANGED : tags ? TAGS_CHANGED : ALL_CHANGED;
    message.writeBigInt64BE(origin, 2);
    message.set(body, MESSAGE_HEADER_BYTES);
    return message;
  }

  /** Returns `undefined` for a message that this release cannot read. */
  decodeMessage(message: Buffer): Change<K> | undefined {
    if (message.length < MESSAGE_HEADER_BYTES || message[0] !== VERSION) return undefined;
    const origin = message.readBigInt64BE(2);
    if (message[1] === ALL_CHANGED) return { origin };
    if (message[1] === TAGS_CHANGED) {
      const tags = parseTags(message.toString('utf8', MESSAGE_HEADER_BYTES));
      return tags && { origin, tags };
    }
    if (message[1] !== KEY_CHANGED) return undefined;
    try {
      return { origin, address: this.addressFrom(message.subarray(MESSAGE_HEADER_BYTES)) };
    } catch {
      return undefined;
    }
  }

  private isEncodedAs(key: K, bytes: Buffer): boolean {
    try {
      return bytes.equals(this.keys.encode(key).view());
    } catch {
      return false;
    }
  }

  private addressFrom(bytes: Buffer): Address<K> {
    const name = `tc:${createHash('sha256').update(bytes).digest('base64url')}`;
    return { key: this.keys.decode(Packet.from(bytes)), bytes, name };
  }
}

function checksumOf(record: Buffer): number {
  return crc32(record.subarray(RECORD_HEADER_BYTES), crc32(record.subarray(1, 2)));
}
