/**
 * A shape is the list of an object's property names. The threads of a cache number the shapes in a
 * shared table, so that an entry holds a number instead of the names.
 *
 * The table never shrinks, and an object used as a dictionary has a new shape almost every time. So
 * a place has to be earned: the first few are free, and after that a shape must be written more
 * often the fuller the table is. An object without a place is stored with its names.
 */
import { isIndex } from '../objects.js';
import { unreadable } from '../refusals.js';
import type { ShapeTable } from '../types.js';

export const MAX_SHAPES = 512;
export const MAX_SHAPE_NAMES = 128;
const MAX_SHAPE_CHARACTERS = 2048;
const FREE_PLACES = 16;
/** Sightings are forgotten when this many shapes are waiting, so a rare shape never adds up. */
const MAX_CANDIDATES = 256;

export interface Shape {
  readonly id: number;
  readonly names: readonly string[];
}

/** A node of the tree that finds a shape by its names. */
interface Branch {
  shape?: Shape;
  next?: Map<string, Branch>;
}

/** One thread's copy of a shape table. */
export class Shapes {
  readonly known: Shape[] = [];
  private readonly root: Branch = {};
  private readonly sightings = new Map<string, number>();
  private latest: Shape | undefined;
  private isFull = false;

  constructor(private readonly table: ShapeTable) {}

  /** The shape with these names, if it has a place. */
  find(names: readonly string[]): Shape | undefined {
    if (this.latest && areSame(this.latest.names, names)) return this.latest;
    let branch: Branch | undefined = this.root;
    for (let i = 0; branch && i < names.length; i++) branch = branch.next?.get(names[i]);
    return branch?.shape && (this.latest = branch.shape);
  }

  /** Counts a sighting of a shape that `find` does not know, and returns it if that earns a place. */
  propose(names: readonly string[]): Shape | undefined {
    if (this.isFull || names.length === 0 || names.length > MAX_SHAPE_NAMES) return undefined;
    if (isIndex(names[0]) || !names.every(isOrdinaryName)) return undefined;
    const text = JSON.stringify(names);
    if (text.length > MAX_SHAPE_CHARACTERS || !this.hasEarnedPlace(text)) return undefined;
    // Another round means that another thread added a shape, so there are at most MAX_SHAPES.
    for (let refusedAt = -1; ;) {
      this.catchUp();
      const shape = this.find(names);
      const { length } = this.known;
      this.isFull = length >= MAX_SHAPES || length === refusedAt;
      if (shape || this.isFull) return shape;
      this.table.append(length, [text]);
      refusedAt = length;
    }
  }

  /** The shape that an entry names, which another thread may have added. */
  get(id: number): Shape {
    if (id >= this.known.length) this.catchUp();
    if (id >= this.known.length) throw unreadable('value');
    return this.known[id];
  }

  /** Learns the shapes that were added since the last call. */
  catchUp(): void {
    for (const text of this.table.readFrom(this.known.length)) {
      const shape = { id: this.known.length, names: JSON.parse(text) as string[] };
      let branch = this.root;
      for (const name of shape.names) {
        const next = (branch.next ??= new Map<string, Branch>());
        if (!next.has(name)) next.set(name, {});
        branch = next.get(name)!;
      }
      branch.shape = shape;
      this.known.push(shape);
    }
  }

  private hasEarnedPlace(text: string): boolean {
    const sightings = (this.sightings.get(text) ?? 0) + 1;
    if (sightings > this.known.length - FREE_PLACES + 1) {
      this.sightings.delete(text);
      return true;
    }
    if (this.sightings.size >= MAX_CANDIDATES) this.forgetRareShapes();
    this.sightings.set(text, sightings);
    return false;
  }

  /** Keeps the most seen quarter, at one sighting less so that none stays for ever. */
  private forgetRareShapes(): void {
    const ranked = [...this.sightings].sort((a, b) => b[1] - a[1]).slice(0, MAX_CANDIDATES / 4);
    this.sightings.clear();
    for (const [text, sightings] of ranked) this.sightings.set(text, sightings - 1);
  }
}

/** Whether msgpackr keeps this text: it replaces lone surrogates and drops a byte-order mark. */
export function isOrdinaryText(text: string): boolean {
  return text.charCodeAt(0) !== 0xfeff && text.isWellFormed();
}

/** Whether this name means nothing special to an object literal, an assignment or msgpackr. */
export function isOrdinaryName(name: string): boolean {
  return !(name in Object.prototype) && name !== '__keys__' && isOrdinaryText(name);
}

function areSame(a: readonly string[], b: readonly string[]): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}
