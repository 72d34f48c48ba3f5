/**
 * Where short keys were last found. A `Map` leaves compiled code to hash a string that was built for
 * this call, which takes longer than hashing a short one here. A hint may be wrong or out of date, so
 * its reader compares the keys, and nothing need ever be removed.
 *
 * A hint is one word: the high bits of the key's hash, above the slot.
 */

export const MOST_SLOTS = 2 ** 17;
export const NO_SLOT = -1;

const SLOT_MASK = MOST_SLOTS - 1;
/** With fewer, keys would often take each other's place. */
const HINTS_PER_SLOT = 4;

export class SlotHints {
  private readonly hints: Int32Array;

  /** `slotCount` is a power of two. */
  constructor(slotCount: number) {
    this.hints = new Int32Array(HINTS_PER_SLOT * slotCount);
  }

  get(hash: number): number {
    const hint = this.hints[hash & (this.hints.length - 1)];
    return (hint ^ hash) & ~SLOT_MASK ? NO_SLOT : hint & SLOT_MASK;
  }

  set(hash: number, slot: number): void {
    this.hints[hash & (this.hints.length - 1)] = (hash & ~SLOT_MASK) | slot;
  }
}
