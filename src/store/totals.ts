import type { Arena } from '../memory/arena.js';
import type { Region } from '../memory/region.js';

const BYTES = 0;
const WEIGHT_HIGH = 2;
const WEIGHT_LOW = 4;
const COUNT = 6;

/** Weights are summed in two parts, so that a total that passes 2^53 for a moment stays exact. */
export const WEIGHT_RADIX = 2 ** 26;

/** What a segment holds. Any thread may read it; changes need the lock. */
export class Totals {
  private readonly header: Region;
  private readonly base: number;

  constructor(arena: Arena) {
    this.header = arena.header;
    this.base = arena.isolatedFields(COUNT + 1);
  }

  count(): number {
    return this.header.words[this.base + COUNT];
  }

  bytes(): number {
    return this.header.float(this.base + BYTES);
  }

  weightHigh(): number {
    return this.header.float(this.base + WEIGHT_HIGH);
  }

  weightLow(): number {
    return this.header.float(this.base + WEIGHT_LOW);
  }

  /** Rounded above 2^53. */
  weight(): number {
    return this.weightHigh() * WEIGHT_RADIX + this.weightLow();
  }

  addCount(change: number): void {
    this.header.add(this.base + COUNT, change);
  }

  addBytes(change: number): void {
    this.addFloat(BYTES, change);
  }

  /** Each field changes in one store, so that no thread sees a total that never was and evicts. */
  replaceWeight(from: number, to: number): void {
    this.addFloat(WEIGHT_HIGH, Math.floor(to / WEIGHT_RADIX) - Math.floor(from / WEIGHT_RADIX));
    this.addFloat(WEIGHT_LOW, (to % WEIGHT_RADIX) - (from % WEIGHT_RADIX));
  }

  private addFloat(field: number, change: number): void {
    const at = this.base + field;
    if (change !== 0) this.header.setFloat(at, this.header.float(at) + change);
  }
}
