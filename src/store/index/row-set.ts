/**
 * A set of rows that can be sampled: a dense array, with each row's place in it. The place is kept in
 * the row's first link word, so a member is in no `RowList`. The second is left to the set's owner.
 * Changes need the lock.
 */
import type { Arena } from '../../memory/arena.js';
import type { Region } from '../../memory/region.js';
import { LIST_ID_BITS } from './row-list.js';
import type { Rows } from './rows.js';

export const SET_BYTES_PER_ROW = 4;
const MAX_SET_BYTES = 2 ** 28;

export class RowSet {
  private readonly region: Region;
  private readonly header: Region;
  private readonly sizeField: number;

  constructor(
    arena: Arena,
    private readonly rows: Rows,
  ) {
    this.region = arena.region(MAX_SET_BYTES);
    this.header = arena.header;
    this.sizeField = arena.fields(1);
  }

  size(): number {
    return this.header.words[this.sizeField];
  }

  /** Without the lock, it may be 0 or a row that has left. */
  rowByIndex(index: number): number {
    const { words } = this.region;
    return index < words.length ? words[index] : 0;
  }

  /** Whether a row that holds an entry is a member, and not in a list. */
  has(row: number): boolean {
    return this.linkOf(row) % (1 << LIST_ID_BITS) === 0;
  }

  /** The index of the word of a member's row that is the owner's. */
  spareWordOf(row: number): number {
    return this.rows.linksOf(row) + 1;
  }

  add(row: number): void {
    const index = this.size();
    this.region.ensure(index + 1);
    this.header.set(this.sizeField, index + 1);
    this.put(index, row);
  }

  remove(row: number): void {
    const last = this.size() - 1;
    this.header.set(this.sizeField, last);
    this.put(this.linkOf(row) >>> LIST_ID_BITS, this.rowByIndex(last));
  }

  /** Checks the places, and returns the rows. */
  audit(check: (holds: boolean, what: string) => void): number[] {
    return Array.from({ length: this.size() }, (_, index) => {
      const row = this.rowByIndex(index);
      check(this.linkOf(row) === index << LIST_ID_BITS, 'a member of a set knows its place');
      return row;
    });
  }

  private linkOf(row: number): number {
    return this.rows.region.words[this.rows.linksOf(row)];
  }

  private put(index: number, row: number): void {
    this.region.set(index, row);
    this.rows.region.set(this.rows.linksOf(row), index << LIST_ID_BITS);
  }
}
