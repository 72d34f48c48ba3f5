/**
 * The undo log that lets a thread die anywhere. Before a word of a shared structure changes, its
 * old value is noted here. One store, which empties the log, commits the change. Whoever takes the
 * lock from a dead owner plays the log backwards, so recovery costs the same whatever the size of
 * the cache, and can itself be cut short and run again.
 *
 *   word 0   then, for each note
 *   LENGTH   REGION  INDEX  OLD_VALUE
 */
const LENGTH = 0;
const NOTE_WORDS = 3;
/** The longest transaction sifts three priority queues from top to bottom. */
const MAX_NOTES = 340;
export const JOURNAL_WORDS = 1 + MAX_NOTES * NOTE_WORDS;

export class Journal {
  constructor(private readonly words: Int32Array) {}

  note(region: number, index: number, oldValue: number): void {
    const { words } = this;
    const length = words[LENGTH];
    if (length === MAX_NOTES * NOTE_WORDS) throw new Error('A transaction overran the journal');
    words[length + 1] = region;
    words[length + 2] = index;
    words[length + 3] = oldValue;
    words[LENGTH] = length + NOTE_WORDS;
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
    for (let end = words[LENGTH]; end > 0; end -= NOTE_WORDS) {
      regions[words[end - 2]].words[words[end - 1]] = words[end];
    }
    this.commit();
  }
}
