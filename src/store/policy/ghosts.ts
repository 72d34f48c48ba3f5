/**
 * Ghosts remember the latest evictions, about twice as many as the segment has entries. They are
 * kept in sets of eight, a cache line each, newest first. They are only hints, so they are written
 * outside the journal: whatever a death leaves in them is harmless.
 *
 *   word 0                                        1
 *   FINGERPRINT (15 bits)  PART (1)  ORDINAL (16)   LAST_USED
 *
 * ORDINAL is the ghost's number among its part's evictions, coarsened to fit in a large cache.
 */
import type { Arena } from '../../memory/arena.js';
import type { Region } from '../../memory/region.js';

const GHOST_WORDS = 2;
const GHOSTS_PER_ENTRY = 2;
export const GHOST_BYTES_PER_ENTRY = 4 * GHOST_WORDS * GHOSTS_PER_ENTRY;
const SET_WORDS = 8 * GHOST_WORDS;
const LAST_USED = 1;
const PART_BIT = 16;
const FINGERPRINT_SHIFT = 17;
const ORDINAL_MASK = 0xffff;
const MAX_GHOST_BYTES = 2 ** 30;

const SETS = 0;
const EVICTIONS = 1;

/** The part of the policy that an entry was evicted from. */
export const Part = { WINDOW: 0, MAIN: 1 } as const;

/** What is remembered of an evicted key. */
export interface Ghost {
  part: number;
  lastUsed: number;
  /** How many entries its part has evicted since. */
  laterEvictions: number;
}

/** Needs the lock. */
export class Ghosts {
  private readonly region: Region;
  private readonly header: Int32Array;
  private readonly base: number;

  constructor(arena: Arena) {
    this.region = arena.region(MAX_GHOST_BYTES);
    this.header = arena.header.words;
    this.base = arena.fields(3);
  }

  add(hash: number, part: number, lastUsed: number, capacity: number): void {
    if (!this.fitTo(capacity)) return;
    const { words } = this.region;
    const set = this.setOf(hash);
    this.header[this.base + EVICTIONS + part]++;
    const ordinal = this.ordinalOf(part) & ORDINAL_MASK;
    let word = (fingerprintOf(hash) << FINGERPRINT_SHIFT) | (part << PART_BIT) | ordinal;
    let used = lastUsed;
    // Each ghost moves back by one, as far as the first empty place.
    for (let at = set; word !== 0 && at < set + SET_WORDS; at += GHOST_WORDS) {
      const olderWord = words[at];
      const olderUsed = words[at + LAST_USED];
      words[at] = word;
      words[at + LAST_USED] = used;
      word = olderWord;
      used = olderUsed;
    }
  }

  /** Removes and returns the key's ghost, if it has one. */
  take(hash: number): Ghost | undefined {
    if (this.header[this.base + SETS] === 0) return undefined;
    const { words } = this.region;
    const set = this.setOf(hash);
    const fingerprint = fingerprintOf(hash);
    for (let at = set; at < set + SET_WORDS; at += GHOST_WORDS) {
      const word = words[at];
      if (word >>> FINGERPRINT_SHIFT !== fingerprint) continue;
      words[at] = 0;
      const part = (word >> PART_BIT) & 1;
      const laterEvictions = ((this.ordinalOf(part) - word) & ORDINAL_MASK) << this.coarseness();
      return { part, lastUsed: words[at + LAST_USED], laterEvictions };
    }
    return undefined;
  }

  /**
   * Resizes when the number of entries has changed a lot. False if there is no table. It clears
   * nothing, which would be a pause: a ghost left in the wrong set is pushed out like any other.
   */
  private fitTo(capacity: number): boolean {
    const sets = this.header[this.base + SETS];
    const wanted = Math.ceil((capacity * GHOSTS_PER_ENTRY * GHOST_WORDS) / SET_WORDS) || 1;
    if (wanted <= 1.5 * sets && sets <= 2 * wanted) return true;
    try {
      this.region.ensure(wanted * SET_WORDS);
    } catch {
      // Evicting must work when memory is short: that is when it is needed.
      return sets > 0;
    }
    this.header[this.base + SETS] = wanted;
    return true;
  }

  private setOf(hash: number): number {
    // Remixed, because all the keys of a segment share their top bits.
    const fraction = (Math.imul(hash, 0x9e3779b1) >>> 0) / 2 ** 32;
    return Math.floor(fraction * this.header[this.base + SETS]) * SET_WORDS;
  }

  private ordinalOf(part: number): number {
    return this.header[this.base + EVICTIONS + part] >>> this.coarseness();
  }

  /** The bits dropped from an ordinal, so that it wraps only after many times the capacity. */
  private coarseness(): number {
    return Math.max(0, 22 - Math.clz32(this.header[this.base + SETS]));
  }
}

/** Never 0, which marks an empty place. */
function fingerprintOf(hash: number): number {
  return hash & 0x7fff || 1;
}
