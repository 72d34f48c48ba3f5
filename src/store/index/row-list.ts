import type { Arena } from '../../memory/arena.js';
import type { Region } from '../../memory/region.js';
import type { Rows } from './rows.js';

/** A row is in at most one list, whose id is kept in the low bits of its back link. */
export const ListId = { WINDOW: 1, MAIN: 2, WEIGHTLESS: 3, CLAIMS: 4 } as const;
export const LIST_ID_BITS = 3;
const ID_MASK = (1 << LIST_ID_BITS) - 1;

const BACK = 0;
const NEXT = 1;
const HEAD = 0;
const SIZE = 1;

/** A circular list of rows, so that sending the head to the tail is one store. Needs the lock. */
export class RowList {
  private readonly header: Region;
  private readonly base: number;

  constructor(
    arena: Arena,
    private readonly rows: Rows,
    private readonly id: number,
  ) {
    this.header = arena.header;
    this.base = arena.fields(2);
  }

  size(): number {
    return this.header.words[this.base + SIZE];
  }

  /** The oldest row, or 0. */
  head(): number {
    return this.header.words[this.base + HEAD];
  }

  after(row: number): number {
    return this.rows.region.words[this.rows.linksOf(row) + NEXT];
  }

  has(row: number): boolean {
    return (this.rows.region.words[this.rows.linksOf(row) + BACK] & ID_MASK) === this.id;
  }

  /** Sends every row before `row` to the tail. */
  rotateTo(row: number): void {
    if (row !== this.head()) this.header.set(this.base + HEAD, row);
  }

  append(row: number): void {
    const head = this.head();
    if (head === 0) {
      this.join(row, row);
      this.header.set(this.base + HEAD, row);
    } else {
      this.join(this.before(head), row);
      this.join(row, head);
    }
    this.header.add(this.base + SIZE, 1);
  }

  remove(row: number): void {
    const next = this.after(row);
    if (next !== row) this.join(this.before(row), next);
    if (row === this.head()) this.header.set(this.base + HEAD, next === row ? 0 : next);
    this.rows.region.set(this.rows.linksOf(row) + BACK, 0);
    this.header.add(this.base + SIZE, -1);
  }

  toArray(): number[] {
    const rows: number[] = [];
    for (let row = this.head(); rows.length < this.size(); row = this.after(row)) rows.push(row);
    return rows;
  }

  /** Checks the links, and returns the rows. */
  audit(check: (holds: boolean, what: string) => void): number[] {
    const rows = this.toArray();
    check(new Set(rows).size === rows.length, 'a list has the size it says');
    check((rows.length === 0) === (this.head() === 0), 'an empty list has no head');
    rows.forEach((row, i) => {
      const next = rows[(i + 1) % rows.length];
      check(this.has(row) && this.after(row) === next && this.before(next) === row, 'a list links');
    });
    return rows;
  }

  private before(row: number): number {
    return this.rows.region.words[this.rows.linksOf(row) + BACK] >>> LIST_ID_BITS;
  }

  private join(first: number, second: number): void {
    const { rows } = this;
    rows.region.set(rows.linksOf(first) + NEXT, second);
    rows.region.set(rows.linksOf(second) + BACK, (first << LIST_ID_BITS) | this.id);
  }
}
