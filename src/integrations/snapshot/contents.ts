/**
 * What a snapshot's blocks hold: the first a header in JSON, and each of the others whole entries.
 *
 *   an entry   KEY_BYTES (4)  VALUE_BYTES (4)  TAGS_BYTES (4)  VALUE_TAG (1)
 *              WRITTEN_AT_MS (8)  USED_AT_MS (8)  DEADLINE_MS (8)  the key  the value  the tags
 *
 * Times are floats, by `Date.now()`. Keys and values are as in a remote tier. Tags are a JSON array,
 * or nothing. Files of this format must open in every later release.
 */
import type { EntryTimes } from '../../store/bulk-copy.js';
import { MAX_ENTRY_BYTES } from '../../support/limits.js';
import { Packet, ScratchPacket } from '../../support/packet.js';
import { Damage } from './blocks.js';

const KEY_BYTES = 0;
const VALUE_BYTES = 4;
const TAGS_BYTES = 8;
const VALUE_TAG = 12;
const WRITTEN_AT_MS = 13;
const USED_AT_MS = 21;
const DEADLINE_MS = 29;
const KEY = 37;

const FULL_BLOCK_BYTES = 512 * 1024;

export interface Header {
  /** The caller's own. */
  version: string;
  savedAtMs: number;
  /** How the cache gave lifetimes: its `expireAfterWrite` in milliseconds, or another option's name. */
  lifetime: string;
}

export interface SavedEntry extends EntryTimes {
  key: Packet;
  value: Packet;
  tags: readonly string[] | undefined;
}

const scratch = new ScratchPacket();

export function encodeHeader(header: Header): Buffer {
  return Buffer.from(JSON.stringify(header));
}

export function decodeHeader(block: Buffer | undefined): Header {
  const header = block && (parseJson(block) as Partial<Header> | null);
  const isWhole =
    typeof header?.version === 'string' &&
    typeof header.lifetime === 'string' &&
    Number.isFinite(header.savedAtMs);
  if (!isWhole) throw new Damage('has no header');
  return header as Header;
}

/** Gathers entries into a block, in a buffer that it uses again. */
export class EntryBlock {
  private buffer = Buffer.allocUnsafeSlow(2 * FULL_BLOCK_BYTES);
  private length = 0;

  isFull(): boolean {
    return this.length >= FULL_BLOCK_BYTES;
  }

  add({ key, value, tags, writtenAtMs, usedAtMs, deadlineMs }: SavedEntry): void {
    const tagsText = tags ? JSON.stringify(tags) : '';
    const tagsBytes = Buffer.byteLength(tagsText);
    const at = this.length;
    const end = at + KEY + key.length + value.length + tagsBytes;
    if (end > this.buffer.length) this.buffer = Buffer.concat([this.buffer], end);
    const { buffer } = this;
    buffer.writeUInt32LE(key.length, at + KEY_BYTES);
    buffer.writeUInt32LE(value.length, at + VALUE_BYTES);
    buffer.writeUInt32LE(tagsBytes, at + TAGS_BYTES);
    buffer[at + VALUE_TAG] = value.tag;
    buffer.writeDoubleLE(writtenAtMs, at + WRITTEN_AT_MS);
    buffer.writeDoubleLE(usedAtMs, at + USED_AT_MS);
    buffer.writeDoubleLE(deadlineMs, at + DEADLINE_MS);
    buffer.set(key.view(), at + KEY);
    buffer.set(value.view(), at + KEY + key.length);
    if (tags) buffer.write(tagsText, end - tagsBytes);
    this.length = end;
  }

  /** The entries added since the last call. They are good until the next `add`. */
  take(): Buffer {
    const block = this.buffer.subarray(0, this.length);
    this.length = 0;
    return block;
  }
}

/** Each entry's value is scratch. */
export function* entriesIn(block: Buffer): Generator<SavedEntry> {
  for (let at = 0, end; at < block.length; at = end) {
    if (at + KEY > block.length) throw malformed();
    const valueAt = at + KEY + block.readUInt32LE(at + KEY_BYTES);
    const tagsAt = valueAt + block.readUInt32LE(at + VALUE_BYTES);
    end = tagsAt + block.readUInt32LE(at + TAGS_BYTES);
    if (end > block.length || tagsAt - valueAt > MAX_ENTRY_BYTES) throw malformed();
    const writtenAtMs = block.readDoubleLE(at + WRITTEN_AT_MS);
    const usedAtMs = block.readDoubleLE(at + USED_AT_MS);
    const deadlineMs = block.readDoubleLE(at + DEADLINE_MS);
    if (!Number.isFinite(writtenAtMs + usedAtMs) || Number.isNaN(deadlineMs)) throw malformed();
    const value = scratch.take(tagsAt - valueAt, block[at + VALUE_TAG]);
    block.copy(value.slab.bytes, value.start, valueAt, tagsAt);
    const key = Packet.from(block.subarray(at + KEY, valueAt));
    const tags = end > tagsAt ? (parseJson(block.subarray(tagsAt, end)) as string[]) : undefined;
    yield { key, value, tags, writtenAtMs, usedAtMs, deadlineMs };
  }
}

function parseJson(bytes: Buffer): unknown {
  try {
    return JSON.parse(bytes.toString());
  } catch {
    throw malformed();
  }
}

function malformed(): Damage {
  return new Damage('holds what no release writes');
}
