/**
 * How the bytes of a key or a value lie in a block: in place, padded to 8, unless they are too long
 * for a paged heap. The block keeps their length, which says which it is. Needs the lock.
 */
import { MAX_ENTRY_BYTES } from '../support/limits.js';
import { copyWords, matches, Packet, packetAt, wordsFor } from '../support/packet.js';
import type { Heap } from './heap.js';
import { LONG_PAYLOAD_WORDS, LongPayloads } from './pages/long-payloads.js';
import { PagedHeap } from './pages/paged-heap.js';
import type { Region } from './region.js';

export class Payloads {
  private readonly longestInPlaceBytes: number;
  private readonly region: Region;
  private readonly long: LongPayloads | undefined;

  constructor(heap: Heap) {
    this.region = heap.region;
    this.long = heap instanceof PagedHeap ? new LongPayloads(heap) : undefined;
    this.longestInPlaceBytes = this.long?.longestShortBytes ?? 2 * MAX_ENTRY_BYTES;
  }

  isInPlace(length: number): boolean {
    return length <= this.longestInPlaceBytes;
  }

  /** The words that a payload of this length takes in its block. */
  wordsInBlock(length: number): number {
    return this.longFor(length) ? LONG_PAYLOAD_WORDS : wordsFor(length);
  }

  /** Fills in a new block, whose owner is `owner`. It may allocate, which may replace the views. */
  write(at: number, packet: Packet, owner = 0): void {
    const long = this.longFor(packet.length);
    if (long) long.write(at, packet, owner);
    else copyWords(packet.slab.words, packet.start >> 2, this.region.words, at, packet.wordCount());
  }

  /** Completes a payload that has been copied word for word into a new block. */
  adoptCopy(from: number, to: number, length: number, owner: number): void {
    this.longFor(length)?.clone(from, to, length, owner);
  }

  /** A private copy. */
  read(at: number, length: number, tag: number): Packet {
    if (!this.longFor(length)) return packetAt(this.region.words, at, length, tag);
    const packet = Packet.allocate(length, tag);
    this.copyTo(at, packet);
    return packet;
  }

  /** Fills a packet of the payload's length. Without the lock, its block must be in view, and false means: try again. */
  copyTo(at: number, packet: Packet): boolean {
    const long = this.longFor(packet.length);
    if (long) return long.copyTo(at, packet);
    copyWords(this.region.words, at, packet.slab.words, packet.start >> 2, packet.wordCount());
    return true;
  }

  /** Whether a payload of the key's length is the key. Safe without the lock. */
  matches(at: number, key: Packet): boolean {
    const long = this.longFor(key.length);
    return long ? long.matches(at, key) : matches(this.region.words, at, key);
  }

  /** Call before the block is freed. */
  free(at: number, length: number): void {
    this.longFor(length)?.free(at);
  }

  /** What a payload has in the heap besides its block, for `Heap.auditUses`. */
  usesOf(at: number, length: number): number[] {
    return this.longFor(length)?.usesOf(at) ?? [];
  }

  private longFor(length: number): LongPayloads | undefined {
    return this.isInPlace(length) ? undefined : this.long;
  }
}
