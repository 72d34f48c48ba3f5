/**
 * The row table: one row for each entry and each load in flight, and the hash index over them. An
 * entry keeps its row for life, so iteration by row number sees it exactly once. Row 0 is null.
 *
 *   word 0   1       2     3      4..5   6     7     8..9     10..11
 *   STAMP    TARGET  HASH  CHAIN  USAGE  BACK  NEXT  BUCKETS  ACCESSED_AT_MS (if needed)
 *
 * TARGET is the address of an entry's record, minus the address of a claim, or 0 in a free row.
 * Addresses are even. An odd TARGET marks a row that `TagIndex` has borrowed.
 *
 * STAMP is odd while the row's entry is being changed, and never goes back. A reader that finds the
 * same even stamp before and after it copied a record has a whole, committed one. A stamp that
 * wraps around raises the table's epoch, which readers compare too.
 *
 * USAGE and ACCESSED_AT_MS are stored by hits, without the lock. Rows never move, so a store that
 * lands late, on a reused row, misleads the policy a little and can damage nothing.
 *
 * The index is a linear hash table whose bucket heads live in the rows, two in each. Each new row
 * splits two buckets, so the table grows with no pause to rehash.
 */
import { isNow, isStill } from '../../threads/validate.js';
import type { Arena } from '../../memory/arena.js';
import type { Region } from '../../memory/region.js';

const STAMP = 0;
const TARGET = 1;
const HASH = 2;
const CHAIN = 3;
const USAGE = 4;
const LINKS = 6;
const BUCKETS = 8;
const ACCESSED_AT_MS = 10;

const LAST_ROW = 0;
const EPOCH = 1;
const FREE_HEAD = 0;
const CHANGING_ROW = 1;

const MAX_TABLE_BYTES = 2 ** 31;
/** Stands for a row that this thread cannot see yet: take the lock, which follows growth. */
export const OUT_OF_VIEW = -1;
/** No bound on the walk along a chain, which is safe under the lock. */
export const WHOLE_WALK = -1;

export class Rows {
  readonly region: Region;
  readonly rowWords: number;
  private readonly header: Region;
  private readonly shape: number;
  private readonly state: number;

  constructor(
    private readonly arena: Arena,
    tracksAccess: boolean,
  ) {
    this.region = arena.region(MAX_TABLE_BYTES);
    this.rowWords = tracksAccess ? ACCESSED_AT_MS + 2 : ACCESSED_AT_MS;
    this.header = arena.header;
    this.shape = arena.isolatedFields(2);
    this.state = arena.fields(2);
  }

  /** The highest row that has ever been used. */
  lastRow(): number {
    return this.header.words[this.shape + LAST_ROW];
  }

  /**
   * The first row with `hash` in its chain, or the next such after `previous`. Returns 0 if there is
   * none, or `OUT_OF_VIEW`. Safe without the lock, where the chain may be garbage.
   */
  nextWithHash(hash: number, previous: number, longestWalk: number): number {
    const { words } = this.region;
    const { rowWords } = this;
    let row = previous === 0 ? this.firstInChain(hash) : words[previous * rowWords + CHAIN];
    for (let steps = 0; row > 0; steps++) {
      const at = row * rowWords;
      if (steps === longestWalk || at + rowWords > words.length) return OUT_OF_VIEW;
      if (words[at + HASH] === hash) return row;
      row = words[at + CHAIN];
    }
    return row === 0 ? 0 : OUT_OF_VIEW;
  }

  hashOf(row: number): number {
    return this.region.words[row * this.rowWords + HASH];
  }

  targetOf(row: number): number {
    return this.region.words[row * this.rowWords + TARGET];
  }

  isTagRow(row: number): boolean {
    return (this.targetOf(row) & 1) !== 0;
  }

  /** The address of the row's claim, or 0. */
  claimOf(row: number): number {
    const target = this.targetOf(row);
    return target < 0 && (target & 1) === 0 ? -target : 0;
  }

  /** Needs the lock. */
  setTarget(row: number, target: number): void {
    this.region.set(row * this.rowWords + TARGET, target);
  }

  /** The index of the row's two words for the eviction policy. */
  usageOf(row: number): number {
    return row * this.rowWords + USAGE;
  }

  /** The index of the row's two words for a `RowList`. */
  linksOf(row: number): number {
    return row * this.rowWords + LINKS;
  }

  accessedAtMs(row: number): number {
    return this.region.float(row * this.rowWords + ACCESSED_AT_MS);
  }

  setAccessedAtMs(row: number, nowMs: number): void {
    this.region.floats[(row * this.rowWords + ACCESSED_AT_MS) >> 1] = nowMs;
  }

  epoch(): number {
    return this.header.words[this.shape + EPOCH];
  }

  /** Read after `epoch`, and before anything of the entry. */
  stampOf(row: number): number {
    return Atomics.load(this.region.words, row * this.rowWords + STAMP);
  }

  /** Whether all that was read of the row's entry since `stampOf` was whole. */
  validate(row: number, stamp: number, epoch: number): boolean {
    return isStill(this.region.words, row * this.rowWords + STAMP, stamp) && this.epoch() === epoch;
  }

  /** Whether the row still holds the entry that a validated read found. */
  isCurrent(row: number, stamp: number, epoch: number): boolean {
    return isNow(this.region.words, row * this.rowWords + STAMP, stamp) && this.epoch() === epoch;
  }

  /** Hides the row's entry from readers until `commitChange`. Needs the lock. */
  beginChange(row: number): void {
    const at = row * this.rowWords + STAMP;
    this.header.words[this.state + CHANGING_ROW] = row;
    Atomics.add(this.region.words, at, 1);
  }

  /** Commits first, so that no reader sees what a rollback could take back. */
  commitChange(): void {
    this.arena.commit();
    this.endChange();
  }

  /** Makes sure that there is a free row, and returns it. Needs the lock, and may commit. */
  reserve(): number {
    return this.header.words[this.state + FREE_HEAD] || this.growAndCommit();
  }

  /** Makes sure that the next two calls of `reserve` do not commit. Needs the lock, and may commit. */
  reserveTwo(): void {
    if (this.nextInChain(this.reserve()) === 0) this.growAndCommit();
  }

  /** Puts the row that `reserve` returned into the index. Needs the lock. */
  occupy(row: number, hash: number, target: number): void {
    const { region } = this;
    const at = row * this.rowWords;
    const head = this.headOf(hash, 2 * this.lastRow() + 1);
    this.header.set(this.state + FREE_HEAD, region.words[at + CHAIN]);
    region.words[at + HASH] = hash;
    region.set(at + TARGET, target);
    region.set(at + CHAIN, region.words[head]);
    region.set(head, row);
  }

  /** Takes the row that `reserve` returned for use outside the index. Needs the lock. */
  occupyUnindexed(row: number, target: number, chain: number): void {
    this.header.set(this.state + FREE_HEAD, this.nextInChain(row));
    this.setTarget(row, target);
    this.region.set(row * this.rowWords + CHAIN, chain);
  }

  /** Keeps a number as the hash of a row that is outside the index. A rollback does not undo it. */
  setSpareHash(row: number, value: number): void {
    this.region.words[row * this.rowWords + HASH] = value;
  }

  nextInChain(row: number): number {
    return this.region.words[row * this.rowWords + CHAIN];
  }

  /** Takes a row out of the index. Needs the lock. */
  unindex(row: number): void {
    const { words } = this.region;
    let link = this.headOf(this.hashOf(row), 2 * this.lastRow() + 1);
    while (words[link] !== row) {
      if (words[link] === 0) throw new Error('A row is missing from its chain');
      link = words[link] * this.rowWords + CHAIN;
    }
    this.region.set(link, this.nextInChain(row));
  }

  /** Moves a row to the chain of another key. Needs the lock. */
  rehash(row: number, hash: number): void {
    const { region } = this;
    const at = row * this.rowWords;
    this.unindex(row);
    const head = this.headOf(hash, 2 * this.lastRow() + 1);
    region.set(at + HASH, hash);
    region.set(at + CHAIN, region.words[head]);
    region.set(head, row);
    // A rollback must not leave the old key with the new one's time of use.
    if (this.rowWords > ACCESSED_AT_MS) region.preserveRange(at + ACCESSED_AT_MS, 2);
  }

  /** Frees a row that is out of the index. Needs the lock. */
  release(row: number): void {
    this.setTarget(row, 0);
    this.region.set(row * this.rowWords + CHAIN, this.header.words[this.state + FREE_HEAD]);
    this.header.set(this.state + FREE_HEAD, row);
  }

  /** Checks the chains and the free list, and returns the rows that are in the index. */
  audit(check: (holds: boolean, what: string) => void): Set<number> {
    const lastRow = this.lastRow();
    const indexed = new Set<number>();
    for (let bucket = 0; lastRow > 0 && bucket <= 2 * lastRow + 1; bucket++) {
      const head = this.bucketHead(bucket);
      for (let row = this.region.words[head]; row !== 0; row = this.nextInChain(row)) {
        check(!indexed.has(row) && this.targetOf(row) !== 0, 'a chain holds used rows, once');
        check(this.headOf(this.hashOf(row), 2 * lastRow + 1) === head, 'a row is in its bucket');
        indexed.add(row);
      }
    }
    let free = 0;
    for (let row = 1; row <= lastRow; row++) {
      check(this.stampOf(row) % 2 === 0, 'no row is left mid-change');
      if (this.targetOf(row) === 0) free++;
    }
    for (let row = this.header.words[this.state + FREE_HEAD]; row; row = this.nextInChain(row)) {
      check(this.targetOf(row) === 0 && free-- > 0, 'the free list holds free rows, once');
    }
    check(free === 0, 'every free row is listed');
    return indexed;
  }

  /** Adds a free row, and returns it. */
  private growAndCommit(): number {
    const row = this.lastRow() + 1;
    this.region.ensure((row + 1) * this.rowWords);
    this.split(2 * row);
    this.split(2 * row + 1);
    this.header.set(this.shape + LAST_ROW, row);
    this.release(row);
    this.arena.commit();
    return row;
  }

  /** Shows readers the row that was being changed. Call it after a rollback too. */
  endChange(): void {
    const at = this.header.words[this.state + CHANGING_ROW] * this.rowWords + STAMP;
    const { words } = this.region;
    const stamp = words[at];
    if (at === 0 || (stamp & 1) === 0) return;
    // While the stamp is odd, so that no reader pairs the new epoch with a stamp of the old.
    if (stamp === -1) this.header.words[this.shape + EPOCH]++;
    Atomics.store(words, at, stamp + 1);
  }

  private firstInChain(hash: number): number {
    const lastRow = this.lastRow();
    if (lastRow === 0) return 0;
    const { words } = this.region;
    const head = this.headOf(hash, 2 * lastRow + 1);
    return head < words.length ? words[head] : OUT_OF_VIEW;
  }

  /** The index of the word that heads the chain for `hash`. */
  private headOf(hash: number, lastBucket: number): number {
    const mask = 0x7fffffff >> (Math.clz32(lastBucket) - 1);
    const bucket = hash & mask;
    // A bucket past the last has not been split off yet. No branch: it would be unpredictable.
    return this.bucketHead(bucket & (mask >> ((lastBucket - bucket) >>> 31)));
  }

  private bucketHead(bucket: number): number {
    return (bucket >> 1) * this.rowWords + BUCKETS + (bucket & 1);
  }

  /** Moves to a new bucket its rows from the one that has served it so far. */
  private split(bucket: number): void {
    const { region } = this;
    const { words } = region;
    const highBit = 1 << (31 - Math.clz32(bucket));
    const head = this.bucketHead(bucket);
    let link = this.bucketHead(bucket - highBit);
    for (let row = words[link]; row !== 0; row = words[link]) {
      const chain = row * this.rowWords + CHAIN;
      if (this.hashOf(row) & highBit) {
        region.set(link, words[chain]);
        region.set(chain, words[head]);
        region.set(head, row);
      } else {
        link = chain;
      }
    }
  }
}
