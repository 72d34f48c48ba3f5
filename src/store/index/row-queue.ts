/**
 * A priority queue of rows: a 4-ary min-heap, with each row's place in it. It takes no memory until
 * a row is filed. Places count from 1, and 0 means not filed. Changes need the lock.
 *
 *   word 0..1   2     3
 *   PRIORITY    ROW   PLACE      slot i holds the heap's node i, and the place of row i
 */
import type { Arena } from '../../memory/arena.js';
import type { Region } from '../../memory/region.js';

export const QUEUE_SLOT_WORDS = 4;
const PRIORITY = 0;
const ROW = 2;
const PLACE = 3;
const ROOT = 1;
const MAX_QUEUE_BYTES = 2 ** 30;

export class RowQueue {
  private readonly region: Region;
  private readonly header: Region;
  private readonly sizeField: number;

  constructor(arena: Arena) {
    this.region = arena.region(MAX_QUEUE_BYTES);
    this.header = arena.header;
    this.sizeField = arena.fields(1);
  }

  size(): number {
    return this.header.words[this.sizeField];
  }

  /** The row with the least priority. The queue must not be empty. */
  firstRow(): number {
    return this.rowAt(ROOT);
  }

  /** Infinity if the queue is empty. Without the lock it is a hint that errs low. */
  firstPriority(): number {
    if (this.size() === 0) return Infinity;
    return this.region.words.length === 0 ? -Infinity : this.priorityAt(ROOT);
  }

  /** Any row, by a number from 0 up to the size. For sampling. */
  rowByIndex(index: number): number {
    return this.rowAt(ROOT + index);
  }

  /** Adds the row, or changes its priority. */
  file(row: number, priority: number): void {
    let place = this.placeOf(row);
    if (place === 0) {
      place = this.size() + 1;
      this.region.ensure((Math.max(row, place) + 1) * QUEUE_SLOT_WORDS);
      this.header.set(this.sizeField, place);
    }
    this.sift(place, row, priority);
  }

  /** Removes the row, if it is filed. */
  unfile(row: number): void {
    const place = this.placeOf(row);
    if (place === 0) return;
    const last = this.size();
    this.header.set(this.sizeField, last - 1);
    this.region.set(row * QUEUE_SLOT_WORDS + PLACE, 0);
    if (place !== last) this.sift(place, this.rowAt(last), this.priorityAt(last));
  }

  /** Checks the order and the places, and returns each row's priority. */
  audit(check: (holds: boolean, what: string) => void, lastRow: number): Map<number, number> {
    const filed = new Map<number, number>();
    for (let place = ROOT; place <= this.size(); place++) {
      const priority = this.priorityAt(place);
      check(place === ROOT || this.priorityAt(parentOf(place)) <= priority, 'a queue is in order');
      check(this.placeOf(this.rowAt(place)) === place, 'a filed row knows its place');
      filed.set(this.rowAt(place), priority);
    }
    for (let row = 1; row <= lastRow; row++) {
      check(filed.has(row) || this.placeOf(row) === 0, 'a row that is not filed has no place');
    }
    return filed;
  }

  /** Puts a row where it belongs, starting from a vacant place. */
  private sift(vacant: number, row: number, priority: number): void {
    const size = this.size();
    let place = vacant;
    while (place > ROOT && this.priorityAt(parentOf(place)) > priority) {
      place = this.pull(parentOf(place), place);
    }
    for (let first = 4 * place - 2; first <= size; first = 4 * place - 2) {
      let least = first;
      for (let child = Math.min(first + 3, size); child > first; child--) {
        if (this.priorityAt(child) < this.priorityAt(least)) least = child;
      }
      if (this.priorityAt(least) >= priority) break;
      place = this.pull(least, place);
    }
    this.put(place, row, priority);
  }

  /** Moves a node into a vacant place, and returns the place that it left. */
  private pull(from: number, to: number): number {
    this.put(to, this.rowAt(from), this.priorityAt(from));
    return from;
  }

  private put(place: number, row: number, priority: number): void {
    const { region } = this;
    const slot = place * QUEUE_SLOT_WORDS;
    region.preserveRange(slot, PLACE);
    region.floats[(slot + PRIORITY) >> 1] = priority;
    region.words[slot + ROW] = row;
    region.set(row * QUEUE_SLOT_WORDS + PLACE, place);
  }

  private placeOf(row: number): number {
    const at = row * QUEUE_SLOT_WORDS + PLACE;
    return at < this.region.words.length ? this.region.words[at] : 0;
  }

  private rowAt(place: number): number {
    return this.region.words[place * QUEUE_SLOT_WORDS + ROW];
  }

  private priorityAt(place: number): number {
    return this.region.float(place * QUEUE_SLOT_WORDS + PRIORITY);
  }
}

function parentOf(place: number): number {
  return (place + 2) >> 2;
}
