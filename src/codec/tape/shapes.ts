/**
 * A shape is the list of an object's property names. The threads of a cache number the shapes in a
 * shared table, so that an entry holds a number instead of the names.
 *
 * The table never shrinks, and an object used as a dictionary has a new shape almost every time. So
 * a place has to be earned: the first few are free, and after that a shape must be written more
 * often the fuller the table is. An object without a place is stored with its names.
 */
import type { ShapeTable } from '../types.js';
import { MOST_FAST_NAMES, Shape } from './shape.js';

/** The table's bound. It is charged for what each thread makes of a shape too, so it bounds that. */
export const MAX_TABLE_BYTES = 192 * 1024;
const PLACE_BYTES = 64;
const LEAST_NAME_BYTES = 16;

const MAX_SHAPE_CHARACTERS = 2048;
const FREE_PLACES = 16;
const LEAST_WRITES = 2;
/** The writes that earn the last place. Half-way it takes a sixteenth of them. */
const WRITES_FOR_LAST_PLACE = 1024;
const CANDIDATE_SLOTS = 2048;
const CREDIT_PER_WRITE = 8;

/** A node of the tree that finds a shape by its names. */
class Branch {
  place: number | undefined = undefined;
  /** The child that was taken last. Most branches have no other, and so need no Map. */
  latest: Branch | undefined = undefined;
  children: Map<string, Branch> | undefined = undefined;

  constructor(readonly name: string) {}

  child(name: string): Branch | undefined {
    const { latest } = this;
    // A comparison that has only ever seen property names is one of addresses.
    if (latest === undefined || latest.name === name) return latest;
    const child = this.children?.get(name);
    return child && (this.latest = child);
  }

  add(name: string): Branch {
    const child = new Branch(name);
    if (this.latest)
      (this.children ??= new Map([[this.latest.name, this.latest]])).set(name, child);
    return (this.latest = child);
  }
}

const byTable = new WeakMap<ShapeTable, Shapes>();

/** One thread's copy of a shape table. */
export class Shapes {
  private readonly known: Shape[] = [];
  private readonly root = new Branch('');
  /** A hash and its credit in each slot. A rival's write takes 1 away, and the slot at 0. */
  private candidates: Int32Array | undefined;
  private usedBytes = 0;

  private constructor(private readonly table: ShapeTable) {}

  /** The one for all of this thread's codecs on a table. */
  static of(table: ShapeTable): Shapes {
    if (!byTable.has(table)) byTable.set(table, new Shapes(table));
    return byTable.get(table)!;
  }

  /** The place of the shape with these names, if this thread knows of one. */
  find(names: readonly string[]): number | undefined {
    let branch: Branch | undefined = this.root;
    for (let i = 0; branch && i < names.length; i++) branch = branch.child(names[i]);
    return branch?.place;
  }

  /** Counts a write of a shape that `find` does not know, and returns its place if it now has one. */
  propose(names: readonly string[], characters: number, hash: number): number | undefined {
    if (names.length > MOST_FAST_NAMES || characters > MAX_SHAPE_CHARACTERS) return undefined;
    if (this.catchUp() && this.find(names) !== undefined) return this.find(names);
    if (!this.hasEarnedPlace(hash)) return undefined;
    const text = JSON.stringify(names);
    // Another round means that another thread added a shape, so the table's size bounds them.
    while (this.usedBytes + chargedBytes(text, names) <= MAX_TABLE_BYTES) {
      this.table.append(this.known.length, text);
      if (!this.catchUp()) break; // Memory was refused.
      const place = this.find(names);
      if (place !== undefined) return place;
    }
    return undefined;
  }

  /** The shape at a place, which another thread may have added. */
  get(place: number): Shape | undefined {
    if (place >= this.known.length) this.catchUp();
    return this.known[place];
  }

  /** Learns the shapes that were added since the last call, and says whether there were any. */
  private catchUp(): boolean {
    const { known } = this;
    const before = known.length;
    if (this.table.length() === before) return false;
    for (const text of this.table.readFrom(before)) {
      const names = (JSON.parse(text) as string[]).map(asPropertyName);
      const usedBytes = this.usedBytes + chargedBytes(text, names);
      let branch = this.root;
      for (const name of names) branch = branch.child(name) ?? branch.add(name);
      branch.place = known.push(new Shape(names, true)) - 1;
      this.usedBytes = usedBytes;
    }
    return known.length > before;
  }

  private hasEarnedPlace(hash: number): boolean {
    if (this.known.length < FREE_PLACES) return true;
    const candidates = (this.candidates ??= new Int32Array(2 * CANDIDATE_SLOTS));
    const slot = 2 * (hash & (CANDIDATE_SLOTS - 1));
    if (candidates[slot] !== hash) {
      if (--candidates[slot + 1] > 0) return false;
      candidates[slot] = hash;
      candidates[slot + 1] = 0;
    }
    const fullness = this.usedBytes / MAX_TABLE_BYTES;
    const writes = (candidates[slot + 1] += CREDIT_PER_WRITE) / CREDIT_PER_WRITE;
    if (writes < LEAST_WRITES + WRITES_FOR_LAST_PLACE * fullness ** 4) return false;
    candidates[slot + 1] = 0;
    return true;
  }
}

/** FNV-1a, two characters at a time. It only picks slots: names are always compared as well. */
export function hashNames(names: readonly string[], joined: string): number {
  const { length } = joined;
  let hash = length % 2 === 1 ? joined.charCodeAt(length - 1) : 0;
  for (let i = 0; i < names.length; i++)
    hash = Math.imul(hash ^ (names[i].length << 16), 0x1000193);
  for (let i = 1; i < length; i += 2) {
    hash = Math.imul(hash ^ joined.charCodeAt(i - 1) ^ (joined.charCodeAt(i) << 16), 0x1000193);
    hash ^= hash >>> 15;
  }
  return hash ^ (hash >>> 16);
}

function chargedBytes(text: string, names: readonly string[]): number {
  return PLACE_BYTES + Math.max(Buffer.byteLength(text), names.length * LEAST_NAME_BYTES);
}

/** The copy of a string that V8 uses as a property name, which compares by its address. */
function asPropertyName(name: string): string {
  return Object.keys({ __proto__: null, [name]: 0 })[0];
}
