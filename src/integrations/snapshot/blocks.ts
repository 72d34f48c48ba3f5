/**
 * The outer form of a snapshot: a signature, then blocks, the last of them empty.
 *
 *   signature   "threadcache snapshot\n"  FORMAT_VERSION (1 byte)
 *   a block     LENGTH (4)  LENGTH_CRC (4)  the bytes  CRC (4)
 *
 * Numbers are little-endian. Each CRC-32 goes on from the one before it, so a block that is lost,
 * repeated or moved is noticed. A length has one of its own, since it decides an allocation.
 */

import type { FileHandle } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { MAX_ENTRY_BYTES } from '../../support/limits.js';

const SIGNATURE = Buffer.from('threadcache snapshot\n');
const FORMAT_VERSION = 1;
const WORD_BYTES = 4;
const HEAD_BYTES = 2 * WORD_BYTES;
/** Room for the largest entry, which may take more in a file than it does in shared memory. */
const MAX_BLOCK_BYTES = 3 * MAX_ENTRY_BYTES;

/** What is wrong with a file, as the end of a sentence that begins with its name. */
export class Damage extends Error {}

export class BlockWriter {
  /** The size of the file so far. */
  sizeBytes = 0;
  private crc = 0;

  constructor(private readonly file: FileHandle) {}

  async begin(): Promise<void> {
    await this.append(Buffer.concat([SIGNATURE, Buffer.of(FORMAT_VERSION)]));
  }

  /** Does nothing with an empty block, which would end the file. */
  async write(block: Uint8Array): Promise<void> {
    if (block.length > 0) await this.writeBlock(block);
  }

  end(): Promise<void> {
    return this.writeBlock(Buffer.alloc(0));
  }

  private async writeBlock(block: Uint8Array): Promise<void> {
    const head = Buffer.alloc(HEAD_BYTES);
    const tail = Buffer.alloc(WORD_BYTES);
    head.writeUInt32LE(block.length);
    head.writeUInt32LE(this.checksum(head.subarray(0, WORD_BYTES)), WORD_BYTES);
    tail.writeUInt32LE(this.checksum(block));
    for (const part of [head, block, tail]) await this.append(part);
  }

  private checksum(bytes: Uint8Array): number {
    return (this.crc = continued(this.crc, bytes));
  }

  private append(bytes: Uint8Array): Promise<void> {
    this.sizeBytes += bytes.length;
    // Unlike `write`, this goes on after a short write, and so hears of a full disk.
    return this.file.writeFile(bytes);
  }
}

export class BlockReader {
  private position = 0;
  private buffer = Buffer.alloc(0);
  private crc = 0;

  constructor(
    private readonly file: FileHandle,
    private readonly sizeBytes: number,
  ) {}

  async begin(): Promise<void> {
    if (this.sizeBytes === 0) throw new Damage('is empty');
    const signature = await this.take(Math.min(SIGNATURE.length, this.sizeBytes));
    if (!signature.equals(SIGNATURE.subarray(0, signature.length))) {
      throw new Damage('is not a threadcache snapshot');
    }
    const [version] = await this.take(1);
    if (version !== FORMAT_VERSION) {
      throw new Damage(`has format ${version}, and this release reads format ${FORMAT_VERSION}`);
    }
  }

  /** The next block, checked, and good until the next call. Nothing once the last has been read. */
  async read(): Promise<Buffer | undefined> {
    const length = (await this.takeChecked(WORD_BYTES)).readUInt32LE();
    if (length > MAX_BLOCK_BYTES) throw this.damaged();
    const block = await this.takeChecked(length);
    if (length > 0) return block;
    if (this.position < this.sizeBytes) throw this.damaged();
    return undefined;
  }

  private async takeChecked(length: number): Promise<Buffer> {
    const bytes = await this.take(length + WORD_BYTES);
    const checked = bytes.subarray(0, length);
    this.crc = continued(this.crc, checked);
    if (this.crc !== bytes.readUInt32LE(length)) throw this.damaged();
    return checked;
  }

  private async take(length: number): Promise<Buffer> {
    if (length > this.sizeBytes - this.position) throw new Damage('is cut off');
    if (length > this.buffer.length) this.buffer = Buffer.allocUnsafeSlow(length);
    const bytes = this.buffer.subarray(0, length);
    for (let filled = 0; filled < length;) {
      const { bytesRead } = await this.file.read(bytes, filled, length - filled, this.position);
      if (bytesRead === 0) throw new Damage('is cut off');
      filled += bytesRead;
      this.position += bytesRead;
    }
    return bytes;
  }

  private damaged(): Damage {
    return new Damage(`is damaged before byte ${this.position}`);
  }
}

/** zlib starts afresh when an empty buffer has no address. */
function continued(crc: number, bytes: Uint8Array): number {
  return bytes.length === 0 ? crc : crc32(bytes, crc);
}
