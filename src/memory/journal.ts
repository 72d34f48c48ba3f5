/**
 * The undo log that lets a thread die anywhere. Before a word of a shared structure changes, its
 * old value is noted here. One store, which empties the log, commits the change. Whoever takes the
 * lock from a dead owner plays the log backwards, so recovery costs the same whatever the size of
 * the cache, and can itself be cut short and run again.
 *
 *   word 0   then, for each note
 *   LENGTH   OLD_VALUE ...  INDEX  COUNT + REGION
 */
import { copyWords } from '../support/packet.js';

const LENGTH = 0;
const REGION_BITS = 4;
const REGION_MASK = (1 << REGION_BITS) - 1;
/** The longest transaction sifts three priority queues from top to bottom. */
export const JOURNAL_WORDS = 1018;
/** In a paged heap it also cuts four payloads into pieces, and frees three. */
export const PAGED_JOURNAL_WORDS = 2554;

export class Journal {
  constructor(private readonly words: Int32Array) {}

  /** Notes one word. */
  note(region: number, index: number, oldValue: number): void {
    const { words } = this;
    const last = words[LENGTH] + 3;
    if (last >= words.length) throw overrun();
    words[last - 2] = oldValue;
    words[last - 1] = index;
    words[last] = (1 << REGION_BITS) | region;
    words[LENGTH] = last;
  }

  /** Notes `count` words of `source`, from `index`. */
  noteRange(region: number, source: Int32Array, index: number, count: number): void {
    const { words } = this;
    const last = words[LENGTH] + count + 2;
    if (last >= words.length) throw overrun();
    copyWords(source, index, words, last - 1 - count, count);
    words[last - 1] = index;
    words[last] = (count << REGION_BITS) | region;
    words[LENGTH] = last;
  }

  commit(): void {
    this.words[LENGTH] = 0;
  }

  isEmpty(): boolean {
    return this.words[LENGTH] === 0;
  }

  /** Undoes all that has not been committed. `regions` are indexed as in `note`. */
  rollBack(regions: readonly { words: Int32Array }[]): void {
    const { words } = this;
    for (let last = words[LENGTH]; last > 0;) {
      const count = words[last] >> REGION_BITS;
      const first = last - 1 - count;
      copyWords(words, first, regions[words[last] & REGION_MASK].words, words[last - 1], count);
      last = first - 1;
    }
    this.commit();
  }
}

function overrun(): Error {
  return new Error('A transaction overran the journal');
}
