import type { Backing } from './backing.js';
import type { Journal } from './journal.js';

const NO_WORDS = new Int32Array(new SharedArrayBuffer(0));
const NO_FLOATS = new Float64Array(NO_WORDS.buffer);

/**
 * An array of words in shared memory, under one arena's lock. `set` and `setFloat` can be undone;
 * a direct store cannot, and suits only memory that nothing points to yet, or a hint.
 */
export class Region {
  words: Int32Array = NO_WORDS;
  floats: Float64Array = NO_FLOATS;

  constructor(
    private readonly id: number,
    private readonly journal: Journal,
    readonly backing?: Backing,
    private readonly onGrowth?: () => void,
  ) {}

  /** Needs the lock. */
  set(index: number, value: number): void {
    const { words } = this;
    this.journal.note(this.id, index, words[index]);
    words[index] = value;
  }

  /** Needs the lock. */
  add(index: number, change: number): void {
    this.set(index, this.words[index] + change);
  }

  /** Lets a rollback restore words that direct stores are about to overwrite. Needs the lock. */
  preserveRange(index: number, count: number): void {
    this.journal.noteRange(this.id, this.words, index, count);
  }

  /** The float in the two words at `index`, which is even. */
  float(index: number): number {
    return this.floats[index >> 1];
  }

  /** Needs the lock. */
  setFloat(index: number, value: number): void {
    this.preserveRange(index, 2);
    this.floats[index >> 1] = value;
  }

  /** Grows to at least this many words, which may replace `words` and `floats`. Needs the lock. */
  ensure(wordCount: number): void {
    if (wordCount <= this.words.length) return;
    this.backing?.growTo(4 * wordCount);
    this.onGrowth?.();
  }

  /** Remakes the views after growth. One that tracks its buffer's length is 30 times slower. */
  refresh(): void {
    const buffer = this.backing?.buffer;
    if (!buffer) return;
    const { byteLength } = buffer;
    if (byteLength === 0) return;
    if (buffer !== this.words.buffer || byteLength !== this.words.byteLength) {
      this.view(buffer, 0, byteLength / 4);
    }
  }

  view(buffer: SharedArrayBuffer, byteOffset: number, wordCount: number): void {
    const floats = new Float64Array(buffer, byteOffset, wordCount / 2);
    this.words = new Int32Array(buffer, byteOffset, wordCount);
    this.floats = floats;
  }
}
