/**
 * The bytes that leave the process. Other processes, and other releases, read them: nothing here
 * may change without a new version. `docs/beyond-one-process.md` describes the same format.
 *
 *   name     "tc:" and the SHA-256 of the encoded key, in base64url
 *   record   | version 1 | value tag 1 | CRC-32 of tag and value 4, big-endian | encoded value |
 *   message  | version 1 | kind 1 | origin 8, big-endian | encoded key, for kind 1 |
 *
 * Names have no version, so that a write by one release replaces the entry of another. They have
 * one length, so that no prefix and name can spell another prefix and name.
 */

import { createHash, randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { ThreadOptions } from '../../cache/options.js';
import { createKeyCodec } from '../../codec/keys/keys.js';
import type { KeyCodec, ValueCodec } from '../../codec/types.js';
import { createValueCodec } from '../../codec/values/values.js';
import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { MAX_ENTRY_BYTES } from '../../support/limits.js';
import { Packet } from '../../support/packet.js';

const VERSION = 1;
const RECORD_HEADER_BYTES = 6;
const MESSAGE_HEADER_BYTES = 10;
const KEY_CHANGED = 1;
const ALL_CHANGED = 2;

/** Matches every name, and nothing else. */
export const NAME_PATTERN = /^tc:[\w-]{43}$/;

/** A key in the three forms that it is needed in. */
export interface Address<K> {
  /** A copy, so that a caller who changes the original meanwhile changes nothing. */
  readonly key: K;
  readonly bytes: Buffer;
  readonly name: string;
}

/** A write that a process has announced. Without an address, it concerns every key. */
export interface Change<K> {
  origin: bigint;
  address?: Address<K>;
}

/** Text that no process will come up with again. */
export function uniqueId(): string {
  return randomBytes(12).toString('base64url');
}

export class Format<K, V> {
  private readonly keys: KeyCodec<K>;
  private readonly values: ValueCodec<V>;

  constructor({ classes, codec }: ThreadOptions<K, V>) {
    this.keys = createKeyCodec<K>(classes);
    this.values = createValueCodec<V>({ classes, codec });
  }

  addressOf(key: K): Address<K> {
    return this.addressFrom(Buffer.from(this.keys.encode(key).view()));
  }

  /** A key for a loader, which may change it. */
  copyOfKey({ bytes }: Address<K>): K {
    return this.keys.decode(Packet.from(bytes));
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

  decodeRecord(address: Address<K>, record: Buffer): V {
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
      return this.values.decode(Packet.from(record.subarray(RECORD_HEADER_BYTES), record[1]));
    } catch (cause) {
      throw unreadable('it cannot be decoded', { cause });
    }
  }

  encodeMessage({ origin, address }: Change<K>): Buffer {
    const message = Buffer.allocUnsafe(MESSAGE_HEADER_BYTES + (address?.bytes.length ?? 0));
    message[0] = VERSION;
    message[1] = address ? KEY_CHANGED : ALL_CHANGED;
    message.writeBigInt64BE(origin, 2);
    if (address) message.set(address.bytes, MESSAGE_HEADER_BYTES);
    return message;
  }

  /** Returns `undefined` for a message that this release cannot read. */
  decodeMessage(message: Buffer): Change<K> | undefined {
    if (message.length < MESSAGE_HEADER_BYTES || message[0] !== VERSION) return undefined;
    const origin = message.readBigInt64BE(2);
    if (message[1] === ALL_CHANGED) return { origin };
    if (message[1] !== KEY_CHANGED) return undefined;
    try {
      return { origin, address: this.addressFrom(message.subarray(MESSAGE_HEADER_BYTES)) };
    } catch {
      return undefined;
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
