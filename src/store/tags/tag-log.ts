/**
 * The hashes of the tags that were last invalidated, in a ring. A load's tags are known only when it
 * ends, so it notes the log's position as it starts, and at its end looks at what has come since.
 *
 * Positions count tags from 1. Those up to FINISHED have lost their entries. Those after it, up to
 * BEGUN, are *pending*: any thread may remove their entries, so one that dies leaves no half-done
 * work for long. Each counter changes in one store, and is read without the lock.
 */
import type { Arena } from '../../memory/arena.js';
import type { Heap } from '../../memory/heap.js';
import { CHUNK_WORDS, WordTable } from '../../memory/word-table.js';

/** A load that has run through more invalidations than this is taken to be outdated. */
const MOST_REMEMBERED = 10_000;
export const MOST_PENDING_TAGS = 1000;
/** Room for both. */
const CHUNKS = 88;
const SLOTS = (CHUNKS * CHUNK_WORDS) / 2;

const BEGUN = 0;
const FINISHED = 1;

export class TagLog {
  readonly table: WordTable;
  private readonly counters: Float64Array;

  constructor(
    private readonly arena: Arena,
    private readonly heap: Heap,
  ) {
    const first = arena.isolatedFields(4) >> 1;
    this.counters = arena.header.floats.subarray(first, first + 2);
    this.table = new WordTable(arena, heap, CHUNKS);
  }

  begun(): number {
    return this.counters[BEGUN];
  }

  finished(): number {
    return this.counters[FINISHED];
  }

  /** Makes these tags pending, unless others are. Says whether it did. */
  begin(tags: readonly number[]): boolean {
    return this.arena.transact(() => {
      let position = this.begun();
      if (position !== this.finished()) return false;
      for (const tag of tags) {
        const address = this.table.ensureAndCommit(wordOf(++position));
        this.heap.region.floats[address >> 1] = tag;
      }
      this.counters[BEGUN] = position;
      return true;
    });
  }

  /** The pending tags, and the position of the last. */
  pending(): { tags: number[]; last: number } {
    return this.arena.transact(() => {
      const [first, last] = [this.finished() + 1, this.begun()];
      const tags = Array.from({ length: last - first + 1 }, (_, i) => this.tagAt(first + i));
      return { tags, last };
    });
  }

  finish(last: number): void {
    this.arena.transact(() => (this.counters[FINISHED] = Math.max(last, this.finished())));
  }

  /**
   * The first position after `since` that has one of `tags`, if any. It takes no lock. Under a
   * segment's lock, an invalidation that it misses has yet to come to that segment.
   */
  firstOf(tags: readonly number[] | undefined, since: number): number | undefined {
    const last = this.begun();
    if (last === since) return undefined;
    const isRemembered = last - since <= MOST_REMEMBERED;
    const position = tags && isRemembered ? this.search(new Set(tags), since, last) : undefined;
    // Looked at again, since the ring may have been written over meanwhile.
    return this.begun() - since > MOST_REMEMBERED ? since + 1 : position;
  }

  private search(tags: ReadonlySet<number>, since: number, last: number): number | undefined {
    this.arena.catchUp();
    for (let position = since + 1; position <= last; position++) {
      if (tags.has(this.tagAt(position))) return position;
    }
    return undefined;
  }

  private tagAt(position: number): number {
    return this.heap.region.float(this.table.addressOf(wordOf(position)));
  }
}

function wordOf(position: number): number {
  return 2 * (position % SLOTS);
}
