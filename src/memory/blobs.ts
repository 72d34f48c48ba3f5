/**
 * A blob is a packet in the heap, with a link to another. Blobs never move. Needs the lock.
 *
 *   word 0..1     2     3       4    5         6 ...
 *   heap header   NEXT  LENGTH  TAG  (unused)  the payload
 */
import type { Packet } from '../support/packet.js';
import { BLOCK_HEADER_WORDS, type Heap } from './heap.js';
import { Payloads } from './payloads.js';

const NEXT = BLOCK_HEADER_WORDS;
const LENGTH = 3;
const TAG = 4;
const BYTES = 6;

export class Blobs {
  private readonly payloads: Payloads;

  constructor(private readonly heap: Heap) {
    this.payloads = new Payloads(heap);
  }

  create(packet: Packet | undefined, tag: number, next = 0): number {
    const length = packet?.length ?? 0;
    const blob = this.heap.allocate(BYTES + this.payloads.wordsInBlock(length));
    const { words } = this.heap.region;
    words[blob + NEXT] = next;
    words[blob + LENGTH] = length;
    words[blob + TAG] = tag;
    if (packet) this.payloads.write(blob + BYTES, packet);
    return blob;
  }

  read(blob: number): Packet {
    const { words } = this.heap.region;
    return this.payloads.read(blob + BYTES, words[blob + LENGTH], words[blob + TAG]);
  }

  free(blob: number): void {
    this.payloads.free(blob + BYTES, this.heap.region.words[blob + LENGTH]);
    this.heap.free(blob);
  }

  /** What a blob takes, wherever its payload lies. */
  bytesOf(blob: number): number {
    return 4 * BYTES + this.heap.region.words[blob + LENGTH];
  }

  /** All that a blob has in the heap, for `Heap.auditUses`. */
  usesOf(blob: number): number[] {
    return [blob, ...this.payloads.usesOf(blob + BYTES, this.heap.region.words[blob + LENGTH])];
  }

  tagOf(blob: number): number {
    return this.heap.region.words[blob + TAG];
  }

  /** The index of the word that links to the next blob. */
  linkOf(blob: number): number {
    return blob + NEXT;
  }

  next(blob: number): number {
    return this.heap.region.words[blob + NEXT];
  }

  /** `first` and the blobs that follow it. */
  chainFrom(first: number): number[] {
    const chain: number[] = [];
    for (let blob = first; blob !== 0; blob = this.next(blob)) chain.push(blob);
    return chain;
  }
}
