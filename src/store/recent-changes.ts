/**
 * While a snapshot is being loaded, the keys and tags that are written or invalidated, whose entries
 * in the file must stay out. It is a Bloom filter, so its size is fixed, and its only mistake is to
 * keep out one entry more. Writers add to it without the lock, before their write.
 */
import type { Arena } from '../memory/arena.js';
import { Blobs } from '../memory/blobs.js';
import type { Heap } from '../memory/heap.js';
import { CHUNK_WORDS, WordTable } from '../memory/word-table.js';
import type { ThreadTable } from '../threads/thread-table.js';
import { highBitsOf } from './index/hash.js';

const CHUNKS = 128;
const WORDS = CHUNKS * CHUNK_WORDS;
/** After 10,000 changes it wrongs 1 entry in 200 million, and after 100,000, 1 in 140. */
const BITS_PER_CHANGE = 7;

/** A chain of blobs, one for each watcher, tagged with its thread's token. */
const WATCHERS = 0;
const CLEARS = 1;

export class RecentChanges {
  private readonly table: WordTable;
  private readonly blobs: Blobs;
  private readonly header: Int32Array;
  private readonly base: number;

  constructor(
    private readonly arena: Arena,
    private readonly heap: Heap,
    private readonly threads: ThreadTable,
  ) {
    this.header = arena.header.words;
    this.base = arena.isolatedFields(2);
    this.table = new WordTable(arena, heap, CHUNKS);
    this.blobs = new Blobs(heap);
  }

  /** Whether changes must be added. */
  isWatched(): boolean {
    return this.header[this.base + WATCHERS] !== 0;
  }

  /** Has changes added from now on, and returns the watcher to pass to `unwatch`. */
  watch(): number {
    const { arena, header, base } = this;
    this.forgetDeadWatchers();
    return arena.transact(() => {
      for (let word = 0; word < WORDS && !this.isWatched(); word += CHUNK_WORDS) {
        const address = this.table.ensureAndCommit(word);
        this.heap.region.words.fill(0, address, address + CHUNK_WORDS);
      }
      const watcher = this.blobs.create(undefined, this.threads.token, header[base + WATCHERS]);
      arena.header.set(base + WATCHERS, watcher);
      return watcher;
    });
  }

  unwatch(watcher: number): void {
    this.dropWatchers((other) => other === watcher);
  }

  forgetDeadWatchers(): void {
    this.dropWatchers((watcher) => this.threads.isDead(this.blobs.tagOf(watcher)));
  }

  /** `hash` is the `wideHash` of a key or a tag. Only while it is watched. */
  add(hash: number): void {
    this.everyBit(hash, (words, address, mask) => Atomics.or(words, address, mask) | mask);
  }

  /** Only while it is watched. */
  mayHave(hash: number): boolean {
    return this.everyBit(hash, (words, address, mask) => words[address] & mask);
  }

  /** Changes each time that the whole cache is invalidated. */
  clearCount(): number {
    return Atomics.load(this.header, this.base + CLEARS);
  }

  countClear(): void {
    Atomics.add(this.header, this.base + CLEARS, 1);
  }

  /** All that it has in the heap, for `Heap.auditUses`. Needs the lock. */
  blocks(): number[] {
    return [...this.table.blocks(), ...this.watchers()];
  }

  private watchers(): number[] {
    return this.blobs.chainFrom(this.header[this.base + WATCHERS]);
  }

  private dropWatchers(isMatch: (watcher: number) => boolean): void {
    if (!this.isWatched()) return;
    const { arena, blobs } = this;
    arena.transact(() => {
      let previous = 0;
      for (const watcher of this.watchers()) {
        if (!isMatch(watcher)) {
          previous = watcher;
          continue;
        }
        if (previous === 0) arena.header.set(this.base + WATCHERS, blobs.next(watcher));
        else this.heap.region.set(blobs.linkOf(previous), blobs.next(watcher));
        blobs.free(watcher);
        arena.commit();
      }
    });
  }

  private everyBit(
    hash: number,
    isSet: (words: Int32Array, address: number, mask: number) => number,
  ): boolean {
    this.arena.catchUp();
    const { words } = this.heap.region;
    const step = highBitsOf(hash) | 1;
    for (let i = 0; i < BITS_PER_CHANGE; i++) {
      const bit = ((hash >>> 0) + i * step) % (32 * WORDS);
      if (!isSet(words, this.table.addressOf(bit >>> 5), 1 << (bit & 31))) return false;
    }
    return true;
  }
}
