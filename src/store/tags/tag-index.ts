/**
 * Which entries of a segment have a tag. It is made of rows, so a cache without tags has none of it.
 * A tag has a *head* in the hash index, and each entry that has the tag has a *link* in its ring.
 *
 *            TARGET                     HASH              CHAIN                    BACK, NEXT
 *   a head   -3 - 2 × the hash's rest   the hash's word   the index's              the ring
 *   a link   -1                         its entry's row   that entry's next link   the ring
 *
 * The journal cannot hold 256 tags' changes, so links are made before their entry, and freed after
 * it, one commit each. Meanwhile they are *loose*, and a rollback frees them: none is loose once the
 * lock has been let go. Every method needs the lock.
 */
import type { Arena } from '../../memory/arena.js';
import { highBitsOf } from '../index/hash.js';
import { type Rows, WHOLE_WALK } from '../index/rows.js';

const LINK_TARGET = -1;
const BACK = 0;
const NEXT = 1;

const FIRST_LOOSE = 0;
const ROW_COUNT = 1;

/** A link, and a head in case no other entry has the tag. */
export const MOST_ROWS_PER_TAG = 2;

export class TagIndex {
  private readonly base: number;

  constructor(
    private readonly arena: Arena,
    private readonly rows: Rows,
  ) {
    this.base = arena.fields(2);
  }

  /** Its heads and links. Without the lock, a hint. */
  rowCount(): number {
    return this.arena.header.words[this.base + ROW_COUNT];
  }

  /** The row of an entry that has the tag, or 0. */
  anEntryWith(tag: number): number {
    const head = this.headOf(tag);
    return head && this.rows.hashOf(this.neighbour(head, NEXT));
  }

  /** Makes a loose link for each tag. */
  loosenNewAndCommit(tags: readonly number[]): void {
    const { rows } = this;
    for (const tag of tags) {
      // `reserve` may commit, so both rows must exist before either is used.
      rows.reserveTwo();
      const head = this.headOf(tag) || this.addHead(tag);
      const link = rows.reserve();
      rows.occupyUnindexed(link, LINK_TARGET, this.firstLoose());
      this.join(this.neighbour(head, BACK), link);
      this.join(link, head);
      this.setFirstLoose(link);
      this.countRows(1);
      this.commit();
    }
  }

  /** Gives the loose links to the entry in `row`, and returns the first. Its old ones become loose. */
  exchangeLoose(row: number, oldFirstLink: number): number {
    const { rows } = this;
    const first = this.firstLoose();
    for (let link = first; link !== 0; link = rows.nextInChain(link)) rows.setSpareHash(link, row);
    if (first !== oldFirstLink) this.setFirstLoose(oldFirstLink);
    return first;
  }

  /** Call with nothing uncommitted. */
  freeLooseAndCommit(): void {
    const { rows } = this;
    for (let link; (link = this.firstLoose()) !== 0; this.commit()) {
      const back = this.neighbour(link, BACK);
      const next = this.neighbour(link, NEXT);
      this.setFirstLoose(rows.nextInChain(link));
      this.join(back, next);
      this.free(link);
      if (back !== next) continue;
      rows.unindex(back);
      this.free(back);
    }
  }

  /** Checks the rings against the first link and the tags of each entry, by its row. */
  audit(
    check: (holds: boolean, what: string) => void,
    tagged: ReadonlyMap<number, { firstLink: number; tags: number[] }>,
  ): void {
    const { rows } = this;
    const headOfLink = new Map<number, number>();
    let rowCount = 0;
    for (let head = 1; head <= rows.lastRow(); head++) {
      if (!rows.isTagRow(head)) continue;
      rowCount++;
      if (rows.targetOf(head) === LINK_TARGET) continue;
      check(this.neighbour(head, NEXT) !== head, 'a tag has an entry');
      for (let row = head, next; (next = this.neighbour(row, NEXT)) !== head; row = next) {
        const isLinked = this.neighbour(next, BACK) === row && rows.targetOf(next) === LINK_TARGET;
        check(isLinked && !headOfLink.has(next), 'a ring holds links, once');
        headOfLink.set(next, head);
      }
    }
    check(rowCount === this.rowCount(), 'the rows of tags are counted');
    rowCount -= new Set(headOfLink.values()).size + headOfLink.size;
    for (const [row, { firstLink, tags }] of tagged) {
      let link = firstLink;
      for (const tag of tags.toReversed()) {
        const isRight = headOfLink.get(link) === this.headOf(tag) && rows.hashOf(link) === row;
        check(isRight && headOfLink.delete(link), 'an entry is linked to its tags');
        link = rows.nextInChain(link);
      }
      check(link === 0, 'an entry is linked to no other tag');
    }
    check(rowCount + headOfLink.size + this.firstLoose() === 0, 'every link has an entry');
  }

  private headOf(tag: number): number {
    const { rows } = this;
    for (let row = 0; (row = rows.nextWithHash(tag | 0, row, WHOLE_WALK)) > 0;) {
      if (rows.targetOf(row) === headTarget(tag)) return row;
    }
    return 0;
  }

  private addHead(tag: number): number {
    const head = this.rows.reserve();
    this.rows.occupy(head, tag | 0, headTarget(tag));
    this.join(head, head);
    this.countRows(1);
    return head;
  }

  private free(row: number): void {
    const { rows } = this;
    // Or the row would seem to be in a `RowList`.
    rows.region.set(rows.linksOf(row) + BACK, 0);
    rows.release(row);
    this.countRows(-1);
  }

  private neighbour(row: number, side: number): number {
    return this.rows.region.words[this.rows.linksOf(row) + side];
  }

  private join(first: number, second: number): void {
    const { rows } = this;
    rows.region.set(rows.linksOf(first) + NEXT, second);
    rows.region.set(rows.linksOf(second) + BACK, first);
  }

  private firstLoose(): number {
    return this.arena.header.words[this.base + FIRST_LOOSE];
  }

  private setFirstLoose(link: number): void {
    this.arena.header.set(this.base + FIRST_LOOSE, link);
  }

  private countRows(change: number): void {
    this.arena.header.add(this.base + ROW_COUNT, change);
  }

  /** Not the arena's commit: no page changes hands here, and a repair has yet to square them. */
  private commit(): void {
    this.arena.journal.commit();
  }
}

function headTarget(tag: number): number {
  return -3 - 2 * highBitsOf(tag);
}
