/**
 * The default policy. It keeps the entries that come back soonest, and moves no list on a hit.
 *
 * A new entry waits in the window, a FIFO. The rest is main, a CLOCK. When the cache is full, the
 * window's oldest entry gets into main only if it was used twice since main's victim was used once.
 * So a scan or a long loop passes through the window and leaves main alone. Ghosts carry a key's
 * last use across its eviction, and tune the window's size: a miss on a key that one part has only
 * just evicted says that this part is too small.
 *
 * Time is the segment's count of inserts, in steps of 4. It wraps, so only ages are compared.
 *
 *   word 0   1
 *   LAST     PREVIOUS + COUNT      the two latest uses, and 0 to 3 recent hits
 */
import type { Arena } from '../../memory/arena.js';
import { ListId, RowList } from '../index/row-list.js';
import type { Rows } from '../index/rows.js';
import { GHOST_BYTES_PER_ENTRY, Ghosts, Part } from './ghosts.js';
import type { Policy } from './policy.js';

const LAST = 0;
const PREVIOUS = 1;
const MAX_COUNT = 3;
const TIME_STEP = MAX_COUNT + 1;
const NEVER = 0;

const FIRST_WINDOW_SHARE = 0.05;
const LEAST_WINDOW_SHARE = 0.005;
const GREATEST_WINDOW_SHARE = 0.8;
/** A ghost is recent if its part has evicted less than this share of the capacity since. */
const RECENT_GHOST_SHARE = 0.05;
/** Bounds the pause when nearly every entry of a large cache has been hit. */
const LONGEST_SWEEP = 512;

export class AdaptivePolicy implements Policy {
  readonly bytesPerEntry = GHOST_BYTES_PER_ENTRY;
  private readonly window: RowList;
  private readonly main: RowList;
  private readonly ghosts: Ghosts;
  private readonly header: Int32Array;
  private readonly floats: Float64Array;
  private readonly timeField: number;
  private readonly shareFloat: number;

  constructor(
    arena: Arena,
    private readonly rows: Rows,
  ) {
    this.header = arena.header.words;
    this.floats = arena.header.floats;
    this.timeField = arena.isolatedFields(1);
    this.shareFloat = arena.fields(2) >> 1;
    this.window = new RowList(arena, rows, ListId.WINDOW);
    this.main = new RowList(arena, rows, ListId.MAIN);
    this.ghosts = new Ghosts(arena);
  }

  size(): number {
    return this.window.size() + this.main.size();
  }

  touch(row: number): void {
    const { words } = this.rows.region;
    const usage = this.rows.usageOf(row);
    const now = this.header[this.timeField];
    const last = words[usage + LAST];
    const count = words[usage + PREVIOUS] & MAX_COUNT;
    // A hot entry is not written at all between inserts, so its cache line stays shared.
    if (last !== now) {
      words[usage + PREVIOUS] = last | Math.min(count + 1, MAX_COUNT);
      words[usage + LAST] = now;
    } else if (count < MAX_COUNT) {
      words[usage + PREVIOUS] = (words[usage + PREVIOUS] & ~MAX_COUNT) | (count + 1);
    }
  }

  add(row: number): void {
    const capacity = this.size();
    const ghost = this.ghosts.take(this.rows.hashOf(row));
    if (ghost && ghost.laterEvictions < capacity * RECENT_GHOST_SHARE) {
      const share = this.windowShare() + (ghost.part === Part.WINDOW ? 1 : -1) / capacity;
      this.floats[this.shareFloat] = Math.min(
        Math.max(share, LEAST_WINDOW_SHARE),
        GREATEST_WINDOW_SHARE,
      );
    }
    const { words } = this.rows.region;
    const usage = this.rows.usageOf(row);
    words[usage + LAST] = this.header[this.timeField] += TIME_STEP;
    words[usage + PREVIOUS] = ghost?.lastUsed ?? NEVER;
    this.window.append(row);
    // One entry over the target has to earn its place in main. Any more means that main has room.
    const target = this.windowTarget(capacity);
    for (let moves = 0; moves < 2 && this.window.size() > target + 1; moves++) this.promote();
  }

  remove(row: number): void {
    (this.window.has(row) ? this.window : this.main).remove(row);
  }

  chooseVictim(): number {
    const capacity = this.size() - 1;
    const candidate = this.window.head();
    if (this.main.size() === 0) return this.evict(candidate, Part.WINDOW, capacity);
    const victim = this.sweep();
    if (this.window.size() > this.windowTarget(capacity)) {
      if (!this.returnedSooner(candidate, victim))
        return this.evict(candidate, Part.WINDOW, capacity);
      this.promote();
    }
    return this.evict(victim, Part.MAIN, capacity);
  }

  audit(check: (holds: boolean, what: string) => void): number[] {
    return [...this.window.audit(check), ...this.main.audit(check)];
  }

  /** Turns main's hand to the first entry with no recent hit. */
  private sweep(): number {
    const { words } = this.rows.region;
    let row = this.main.head();
    for (let steps = 0; steps < LONGEST_SWEEP; steps++) {
      const at = this.rows.usageOf(row) + PREVIOUS;
      const state = words[at];
      if ((state & MAX_COUNT) === 0) break;
      words[at] = state - 1;
      row = this.main.after(row);
    }
    this.main.rotateTo(row);
    return row;
  }

  private returnedSooner(candidate: number, victim: number): boolean {
    const { words } = this.rows.region;
    const now = this.header[this.timeField];
    const previous = words[this.rows.usageOf(candidate) + PREVIOUS] & ~MAX_COUNT;
    const victimsLast = words[this.rows.usageOf(victim) + LAST];
    return previous !== NEVER && (now - previous) >>> 0 < (now - victimsLast) >>> 0;
  }

  /** Moves the window's oldest entry to main. */
  private promote(): void {
    const row = this.window.head();
    this.window.remove(row);
    this.main.append(row);
    this.rows.region.words[this.rows.usageOf(row) + PREVIOUS] &= ~MAX_COUNT;
  }

  private evict(row: number, part: number, capacity: number): number {
    const lastUsed = this.rows.region.words[this.rows.usageOf(row) + LAST];
    this.ghosts.add(this.rows.hashOf(row), part, lastUsed, capacity);
    return row;
  }

  private windowShare(): number {
    return this.floats[this.shareFloat] || FIRST_WINDOW_SHARE;
  }

  private windowTarget(capacity: number): number {
    return Math.max(1, Math.round(this.windowShare() * capacity));
  }
}
