/**
 * A blob is a packet in the heap, with a link to another. Blobs never move. Needs the lock.
 *
 *   word 0..1     2     3       4    5         6 ...
 *   heap header   NEXT  LENGTH  TAG  (unused)  the bytes
 */
import { copyWords, type Packet } from '../support/packet.js';
import { BLOCK_HEADER_WORDS, type Heap } from '../memory/heap.js';
import { packetAt, wordsFor } from './records.js';

const NEXT = BLOCK_HEADER_WORDS;
const LENGTH = 3;
const TAG = 4;
const BYTES = 6;

export class Blobs {
  constructor(private readonly heap: Heap) {}

  create(packet: Packet | undefined, tag: number, next = 0): number {
    const length = packet?.length ?? 0;
    const blob = this.heap.allocate(BYTES + wordsFor(length));
    const { words } = this.heap.region;
    words[blob + NEXT] = next;
    words[blob + LENGTH] = length;
    words[blob + TAG] = tag;
    if (packet) {
      copyWords(packet.slab.words, packet.start >> 2, words, blob + BYTES, packet.wordCount());
    }
    return blob;
  }

  read(blob: number): Packet {
    const { words } = this.heap.region;
    return packetAt(words, blob + BYTES, words[blob + LENGTH], words[blob + TAG]);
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
