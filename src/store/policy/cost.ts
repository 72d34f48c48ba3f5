/**
 * Keeps the entries that save the most load time for the room they take. It keeps no order: to evict,
 * it samples some entries and takes the coldest, where
 *
 *   coldness = the inserts expected until its next use × its room ÷ its load time
 *
 * Ghosts give the first gap of a key that comes back.
 *
 *   usage word 0   1     the set's spare word
 *   LAST           GAP   ROOM_PER_MS
 *
 * GAP is the usual number of inserts between uses. ROOM_PER_MS is a 32-bit float. For an entry that
 * was not loaded it is minus the room, so that the entry follows the mean load time as that changes.
 */
import type { Arena } from '../../memory/arena.js';
import { RowSet, SET_BYTES_PER_ROW } from '../index/row-set.js';
import type { Rows } from '../index/rows.js';
import type { Draft } from '../records.js';
import { type PolicyContext, Tuning } from './context.js';
import { GHOST_BYTES_PER_ENTRY, Ghosts, Part } from './ghosts.js';
import { heatFor, HOTTEST, NO_ENTRY, type Policy } from './policy.js';

const LAST = 0;
const GAP = 1;
const USED_ONCE = 0;

const SAMPLES = 32;
/** A cache of up to this many entries is looked at whole. */
const MOST_ENTRIES_COMPARED = 128;
/** Hits within this many inserts of a use are part of that use. */
const BURST_INSERTS = 2;
const GAPS_IN_MEAN = 4;
const LOADS_IN_MEAN = 4096;
/** Loads that are quicker than this, or that a fake ticker does not see, are equally cheap. */
const LEAST_LOAD_MS = 0.001;

const float = new Float32Array(1);
const floatBits = new Int32Array(float.buffer);

export class CostPolicy implements Policy {
  readonly bytesPerEntry = GHOST_BYTES_PER_ENTRY + SET_BYTES_PER_ROW;
  readonly tolerance = 2;
  nomineeColdness = NO_ENTRY;
  private readonly members: RowSet;
  private readonly ghosts: Ghosts;

  constructor(
    arena: Arena,
    private readonly rows: Rows,
    private readonly context: PolicyContext,
  ) {
    this.members = new RowSet(arena, rows);
    this.ghosts = new Ghosts(arena);
  }

  touch(row: number): void {
    const { words } = this.rows.region;
    const usage = this.rows.usageOf(row);
    const age = this.context.ageOf(words[usage + LAST]);
    if (age <= BURST_INSERTS) return;
    const gap = words[usage + GAP];
    words[usage + GAP] = gap === USED_ONCE ? age : Math.ceil(gap + (age - gap) / GAPS_IN_MEAN);
    words[usage + LAST] = this.context.now();
  }

  start(row: number): void {
    const ghost = this.ghosts.take(this.rows.hashOf(row));
    const { words } = this.rows.region;
    const usage = this.rows.usageOf(row);
    words[usage + LAST] = this.context.tick();
    words[usage + GAP] = ghost ? this.context.ageOf(ghost.lastUsed) : USED_ONCE;
  }

  add(row: number): void {
    this.members.add(row);
  }

  restart(row: number): void {
    this.start(row);
  }

  appraise(row: number, { weight, loadMs }: Draft, bytes: number): void {
    if (loadMs !== undefined) this.countLoad(loadMs);
    if (weight === 0) return;
    const room = this.roomFor(weight, bytes);
    float[0] = loadMs === undefined ? -room : room / Math.max(loadMs, LEAST_LOAD_MS);
    this.rows.region.set(this.members.spareWordOf(row), floatBits[0]);
  }

  remove(row: number): void {
    this.members.remove(row);
  }

  nominate(sparedRow: number): number {
    return this.sample(this.isSmall() ? MOST_ENTRIES_COMPARED : SAMPLES, sparedRow);
  }

  noteEviction(row: number): void {
    const { rows } = this;
    const lastUsed = rows.region.words[rows.usageOf(row) + LAST];
    this.ghosts.add(rows.hashOf(row), Part.MAIN, lastUsed, this.context.entriesPerSegment());
  }

  estimateColdest(): number {
    const share = Math.ceil(SAMPLES / 2 / this.context.segmentCount);
    this.sample(this.isSmall() ? MOST_ENTRIES_COMPARED : share, 0);
    return this.nomineeColdness;
  }

  coldnessOf(row: number): number {
    const { words } = this.rows.region;
    const usage = this.rows.usageOf(row);
    const age = this.context.ageOf(words[usage + LAST]) + 1;
    const gap = words[usage + GAP];
    // Most keys that were used once are never used again. The factors were tuned on traces.
    const wait =
      gap === USED_ONCE
        ? Math.min(32 * age, 4 * age + 2 * this.context.entryCount)
        : Math.max(age, gap);
    return wait * this.roomPerMs(row);
  }

  heat(row: number): number {
    return heatFor(this.coldnessOf(row), HOTTEST >> 1, 4);
  }

  audit(check: (holds: boolean, what: string) => void): number[] {
    return this.members.audit(check);
  }

  private isSmall(): boolean {
    return this.context.entryCount <= MOST_ENTRIES_COMPARED;
  }

  private sample(count: number, sparedRow: number): number {
    const { members } = this;
    const size = members.size();
    let coldest = 0;
    let greatest = NO_ENTRY;
    for (let i = Math.min(count, size) - 1; i >= 0; i--) {
      const row = members.rowByIndex(size <= count ? i : Math.floor(Math.random() * size));
      const coldness = row === sparedRow ? NO_ENTRY : this.coldnessOf(row);
      if (coldness > greatest) {
        coldest = row;
        greatest = coldness;
      }
    }
    this.nomineeColdness = greatest;
    return coldest;
  }

  /** An entry's share of the limit that it takes most of. */
  private roomFor(weight: number, bytes: number): number {
    const { maximumSize, maximumWeight, maximumBytes, softBytes } = this.context.config;
    const mostBytes = Math.min(maximumBytes ?? Infinity, softBytes ?? Infinity);
    return Math.max(weight / (maximumWeight ?? maximumSize ?? Infinity), bytes / mostBytes);
  }

  private roomPerMs(row: number): number {
    const { members, context } = this;
    const meanMs = Math.max(context.tuning[Tuning.MEAN_LOAD_MS], LEAST_LOAD_MS);
    // An entry of weight 0 has no word for its worth, and counts as average in room too.
    if (!members.has(row)) return 1 / Math.max(context.entryCount, 1) / meanMs;
    floatBits[0] = this.rows.region.words[members.spareWordOf(row)];
    return float[0] < 0 ? -float[0] / meanMs : float[0];
  }

  private countLoad(loadMs: number): void {
    const { tuning } = this.context;
    const loads = Math.min(tuning[Tuning.LOADS] + 1, LOADS_IN_MEAN);
    tuning[Tuning.LOADS] = loads;
    tuning[Tuning.MEAN_LOAD_MS] += (loadMs - tuning[Tuning.MEAN_LOAD_MS]) / loads;
  }
}
