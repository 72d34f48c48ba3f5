/**
 * The default policy. It keeps the entries that come back soonest, and moves no list on a hit.
 *
 * A new entry waits in the window, a FIFO. The rest is main, a CLOCK. When the cache is full, the
 * window's oldest entry gets into main only if it was used twice since main's victim was used once.
 * So a scan or a long loop passes through the window and leaves main alone. Ghosts carry a key's
 * last use across its eviction, and tune the window's size.
 *
 * Coldness is the inserts since an entry's last use, or, for one that is due to leave the window,
 * since its use before that. An entry is recent if it has been used since the window's oldest came
 * in, as it would be in an LRU cache of the window's size.
 *
 *   word 0         1
 *   LAST + BURST   PREVIOUS + COUNT
 *
 * Hits that come close together are one use. LAST is the latest hit, and BURST the inserts since
 * that use began. PREVIOUS is when the use before it began, and COUNT is 0 to 3 recent hits.
 */
import type { Arena } from '../../memory/arena.js';
import { ListId, RowList } from '../index/row-list.js';
import type { Rows } from '../index/rows.js';
import { type PolicyContext, TIME_SHIFT, TIME_STEP } from './context.js';
import { GHOST_BYTES_PER_ENTRY, Ghosts, Part } from './ghosts.js';
import { heatFor, HOTTEST, NO_ENTRY, type Policy } from './policy.js';
import { WindowSize } from './window-size.js';

const LAST = 0;
const PREVIOUS = 1;
const MAX_COUNT = TIME_STEP - 1;
const TIME_MASK = -TIME_STEP;
const NEVER = 0;

/** Fields of the header, both hints: when main's last victim was used, and its victims' usual age. */
const VICTIM_USED = 0;
const USUAL_AGE = 1;

/** Hits within this many inserts of a use are part of that use. */
const BURST_INSERTS = 3;
/** The hand passes over an entry that is younger than this share of its victims' usual age. */
const YOUNG_SHARE = 1 / 4;
/** How far the hand goes past recent entries, and how far once the write has run out of steps. */
const SHORT_SWEEP = 8;

export class AdaptivePolicy implements Policy {
  readonly bytesPerEntry = GHOST_BYTES_PER_ENTRY;
  readonly tolerance = 2;
  nomineeColdness = NO_ENTRY;
  private readonly window: RowList;
  private readonly main: RowList;
  private readonly ghosts: Ghosts;
  private readonly windowSize: WindowSize;
  private readonly header: Int32Array;
  private readonly base: number;

  constructor(
    private readonly arena: Arena,
    private readonly rows: Rows,
    private readonly context: PolicyContext,
  ) {
    this.header = arena.header.words;
    this.base = arena.fields(2);
    this.window = new RowList(arena, rows, ListId.WINDOW);
    this.main = new RowList(arena, rows, ListId.MAIN);
    this.ghosts = new Ghosts(arena);
    this.windowSize = new WindowSize(context);
  }

  touch(row: number): void {
    const { words } = this.rows.region;
    const usage = this.rows.usageOf(row);
    const now = this.context.now();
    const last = words[usage + LAST];
    const state = words[usage + PREVIOUS];
    const count = state & MAX_COUNT;
    // A hot entry is not written at all between inserts, so its cache line stays shared.
    if ((last & TIME_MASK) === now && count === MAX_COUNT) return;
    const began = ((last & TIME_MASK) - (last & ~TIME_MASK) * TIME_STEP) | 0;
    const burst = (now - began) >>> TIME_SHIFT;
    const isNewUse = burst > BURST_INSERTS;
    words[usage + LAST] = isNewUse ? now : now | burst;
    words[usage + PREVIOUS] =
      (isNewUse ? began : state & TIME_MASK) | Math.min(count + 1, MAX_COUNT);
  }

  start(row: number): void {
    const ghost = this.ghosts.take(this.rows.hashOf(row));
    if (ghost) this.windowSize.learn(ghost, this.window.size(), this.header[this.base + USUAL_AGE]);
    const { words } = this.rows.region;
    const usage = this.rows.usageOf(row);
    words[usage + LAST] = this.context.tick();
    words[usage + PREVIOUS] = ghost ? ghost.lastUsed : NEVER;
  }

  add(row: number): void {
    this.window.append(row);
    this.trimWindow();
  }

  restart(row: number): void {
    const { window } = this;
    this.start(row);
    if (row === window.head()) {
      window.rotateTo(window.after(row));
    } else {
      this.remove(row);
      window.append(row);
    }
    this.trimWindow();
  }

  remove(row: number): void {
    (this.window.has(row) ? this.window : this.main).remove(row);
  }

  nominate(sparedRow: number, arrivals: number): number {
    const { window, context } = this;
    const target = this.windowSize.target() - arrivals;
    for (let victim = 0; ; context.stepsLeft--) {
      if (sparedRow !== 0 && window.head() === sparedRow) window.rotateTo(window.after(sparedRow));
      const candidate = window.head() === sparedRow ? 0 : window.head();
      const isDue = candidate !== 0 && window.size() > target;
      const coldness = isDue ? this.coldnessWhenDue(candidate) : this.coldnessOrNone(candidate);
      if (coldness === Infinity) return this.choose(candidate, coldness);
      victim ||= this.sweep(sparedRow);
      const victimAge = this.coldnessOrNone(victim);
      // If both are recent, a colder entry is further back in the window.
      const looksFurther =
        candidate !== 0 &&
        context.stepsLeft > 0 &&
        Math.max(victimAge, this.coldnessOf(candidate)) < this.recentAge();
      if (!looksFurther && coldness >= victimAge) return this.choose(candidate, coldness);
      if (looksFurther || isDue) this.promote();
      if (!looksFurther) return this.choose(victim, victimAge);
      this.arena.commit();
    }
  }

  noteEviction(row: number): void {
    const part = this.window.has(row) ? Part.WINDOW : Part.MAIN;
    const lastUsed = this.lastUsed(row);
    this.ghosts.add(this.rows.hashOf(row), part, lastUsed, this.context.entriesPerSegment());
  }

  estimateColdest(): number {
    const { window, main } = this;
    const victimUsed = this.header[this.base + VICTIM_USED];
    const inMain = main.size() === 0 ? NO_ENTRY : this.context.ageOf(victimUsed);
    const candidate = window.head();
    if (candidate === 0) return inMain;
    const isDue = window.size() > this.windowSize.target();
    const inWindow = isDue ? this.coldnessWhenDue(candidate) : this.coldnessOf(candidate);
    return Math.max(inMain, inWindow, this.recentAge());
  }

  coldnessOf(row: number): number {
    return this.context.ageOf(this.lastUsed(row));
  }

  /** By the inserts for each use. Entries that were used only once take the scale's lower half. */
  heat(row: number): number {
    const state = this.stateOf(row);
    const age = this.coldnessOf(row);
    if (state === NEVER) return heatFor(1 + age, HOTTEST >> 1, 4);
    const previous = state & TIME_MASK;
    const previousAge = previous === NEVER ? age : this.context.ageOf(previous);
    const insertsPerUse = (1 + age + previousAge) / (1 + (state & MAX_COUNT));
    return heatFor(insertsPerUse * (1 + MAX_COUNT), HOTTEST, 4);
  }

  audit(check: (holds: boolean, what: string) => void): number[] {
    return [...this.window.audit(check), ...this.main.audit(check)];
  }

  private choose(row: number, coldness: number): number {
    this.nomineeColdness = coldness;
    return row;
  }

  private coldnessOrNone(row: number): number {
    return row === 0 ? NO_ENTRY : this.coldnessOf(row);
  }

  private coldnessWhenDue(row: number): number {
    const state = this.stateOf(row);
    const previous = state & TIME_MASK;
    const isHit = (state & MAX_COUNT) !== 0;
    const age = this.coldnessOf(row);
    // One use counts for nothing, unless it is still going on.
    if (isHit && age < BURST_INSERTS) return age;
    if (previous === NEVER) return Infinity;
    const previousAge = this.context.ageOf(previous);
    if (!isHit) return previousAge;
    // The larger the window, the more a hit in it counts by itself, as it does under LRU.
    return previousAge + this.windowSize.share() * (age - previousAge);
  }

  private recentAge(): number {
    return (this.window.size() - 1) * this.context.segmentCount;
  }

  /** Turns main's hand to an entry that is not in use. Failing that, returns the oldest it saw. */
  private sweep(sparedRow: number): number {
    const { main, rows, header, base, context } = this;
    const { words } = rows.region;
    const usualAge = header[base + USUAL_AGE];
    const recentAge = this.recentAge();
    const most = Math.min((MAX_COUNT + 1) * main.size(), Math.max(context.stepsLeft, SHORT_SWEEP));
    let victim = 0;
    let victimAge = -1;
    let row = main.head();
    let steps = 0;
    for (let recents = 0; steps < most; steps++, row = main.after(row)) {
      if (row === sparedRow) continue;
      const at = rows.usageOf(row) + PREVIOUS;
      const state = words[at];
      const age = this.coldnessOf(row);
      const isIdle = (state & MAX_COUNT) === 0 && age >= usualAge * YOUNG_SHARE;
      if (isIdle || age > victimAge) {
        victim = row;
        victimAge = age;
      }
      if (state & MAX_COUNT) words[at] = state - 1;
      if (isIdle && (age >= recentAge || ++recents > SHORT_SWEEP)) break;
    }
    context.stepsLeft -= steps;
    main.rotateTo(row);
    if (victim === 0) return 0;
    header[base + VICTIM_USED] = this.lastUsed(victim);
    header[base + USUAL_AGE] = steps === most ? victimAge : usualAge + (victimAge - usualAge) / 8;
    return victim;
  }

  /** One entry over the target has to earn its place in main. Any more means that main has room. */
  private trimWindow(): void {
    const target = this.windowSize.target();
    for (let moves = 0; moves < 2 && this.window.size() > target + 1; moves++) this.promote();
  }

  /** Moves the window's oldest entry to main. */
  private promote(): void {
    const row = this.window.head();
    this.window.remove(row);
    this.main.append(row);
    const state = this.stateOf(row);
    // The count starts again, but `heat` must still tell an entry that has been hit.
    const previous = state === NEVER ? NEVER : state & TIME_MASK || this.lastUsed(row);
    this.rows.region.words[this.rows.usageOf(row) + PREVIOUS] = previous;
  }

  private lastUsed(row: number): number {
    return this.rows.region.words[this.rows.usageOf(row) + LAST] & TIME_MASK;
  }

  private stateOf(row: number): number {
    return this.rows.region.words[this.rows.usageOf(row) + PREVIOUS];
  }
}
