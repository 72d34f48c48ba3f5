import type { Packet } from '../support/packet.js';
import type { Arena } from './arena.js';
import { Blobs } from './blobs.js';
import type { Heap } from './heap.js';

const HEAD = 0;
const TAIL = 1;
const SIZE = 2;
const BYTES = 4;
const HINTS = 6;
const HINT_FLOATS = 3;

/** A queue of packets in shared memory. What is posted outlives the thread that posted it. */
export class Mailbox {
  /** The first of three floats in the arena's header, for the mailbox's users to keep hints in. */
  readonly firstHint: number;
  private readonly blobs: Blobs;
  private readonly base: number;

  constructor(
    private readonly arena: Arena,
    private readonly heap: Heap,
  ) {
    this.blobs = new Blobs(heap);
    this.base = arena.fields(HINTS + 2 * HINT_FLOATS);
    this.firstHint = (this.base + HINTS) >> 1;
  }

  /** Takes no lock. */
  size(): number {
    return Atomics.load(this.arena.header.words, this.base + SIZE);
  }

  /** What the packets take. A hint that takes no lock. */
  bytes(): number {
    return this.arena.header.float(this.base + BYTES);
  }

  post(packet: Packet): void {
    this.arena.transact(() => this.append(packet));
  }

  /** Posts only if the queue has `expectedSize` packets, and says whether it did. */
  postIfSize(expectedSize: number, packets: Packet[]): boolean {
    return this.arena.transact(() => {
      if (this.size() !== expectedSize) return false;
      for (const packet of packets) {
        this.append(packet);
        this.arena.commit();
      }
      return true;
    });
  }

  /**
   * Removes the first packet and returns what `accept` makes of it. That runs under the lock, and
   * if this thread dies in it, the packet stays.
   */
  take<T>(accept: (packet: Packet) => T): T | undefined {
    if (this.size() === 0) return undefined;
    const { header } = this.arena;
    return this.arena.transact(() => {
      const head = header.words[this.base + HEAD];
      if (head === 0) return undefined;
      const accepted = accept(this.blobs.read(head));
      header.set(this.base + HEAD, this.blobs.next(head));
      header.add(this.base + SIZE, -1);
      header.setFloat(this.base + BYTES, this.bytes() - this.blobs.bytesOf(head));
      this.blobs.free(head);
      return accepted;
    });
  }

  /** The packets from position `from` on, left in place. */
  readFrom(from: number): Packet[] {
    return this.arena.transact(() =>
      this.blocks()
        .slice(from)
        .map((blob) => this.blobs.read(blob)),
    );
  }

  /** Checks the totals, and returns all that the queue has in the heap. Needs the lock. */
  audit(check: (holds: boolean, what: string) => void): number[] {
    const blobs = this.blocks();
    const bytes = blobs.reduce((sum, blob) => sum + this.blobs.bytesOf(blob), 0);
    check(blobs.length === this.size() && bytes === this.bytes(), 'a mailbox has the size it says');
    return blobs.flatMap((blob) => this.blobs.usesOf(blob));
  }

  private blocks(): number[] {
    return this.blobs.chainFrom(this.arena.header.words[this.base + HEAD]);
  }

  private append(packet: Packet): void {
    const { header } = this.arena;
    const blob = this.blobs.create(packet, packet.tag);
    if (header.words[this.base + HEAD] === 0) header.set(this.base + HEAD, blob);
    else this.heap.region.set(this.blobs.linkOf(header.words[this.base + TAIL]), blob);
    header.set(this.base + TAIL, blob);
    header.add(this.base + SIZE, 1);
    header.setFloat(this.base + BYTES, this.bytes() + this.blobs.bytesOf(blob));
  }
}
