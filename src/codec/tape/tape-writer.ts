import type { Packet } from '../../support/packet.js';
import type { ClassRegistry } from '../classes.js';
import { Kind } from '../kinds/kinds.js';
import { MAX_OBJECTS, ObjectWriter } from '../kinds/object-writer.js';
import {
  isBareDate,
  isDense,
  isIndex,
  type Properties,
  prototypeOf,
  symbolProperty,
} from '../objects.js';
import { tooManyParts } from '../refusals.js';
import { ValueTag } from '../values/scalars.js';
import { MOST_FAST_NAMES } from './shape.js';
import { hashNames, type Shapes } from './shapes.js';
import { areSparseIndexes, flatJson } from './sparse-indexes.js';
import * as Tape from './tape-format.js';
import { TapeOutput } from './tape-output.js';

/** A bit for each kind whose whole state is in its properties. */
const FREEZABLE_KINDS = [
  Kind.Object,
  Kind.NullPrototype,
  Kind.Array,
  Kind.SparseArray,
  Kind.Error,
  Kind.Instance,
].reduce((bits: number, kind) => bits | (1 << kind), 0);

/** Up to this many objects, searching a list beats making a Set. */
const LONGEST_SEARCHED_LIST = 64;

/** The objects of one value, and where each one's tag is. */
class MetObjects {
  private readonly objects: object[] = [];
  private readonly offsets: number[] = [];
  /** Adding to a Set says in one probe whether an object is new, and most values repeat none. */
  private set: Set<object> | undefined;
  /** Catches up with the list whenever an object is repeated. */
  private offsetsByObject: Map<object, number> | undefined;

  get size(): number {
    return this.objects.length;
  }

  has(object: object): boolean {
    return this.set ? this.set.has(object) : this.objects.includes(object);
  }

  /** Notes a new object and returns 0, or returns the offset of one that was met before. */
  meet(object: object, offset: number): number {
    const { objects } = this;
    if (objects.length < LONGEST_SEARCHED_LIST) {
      const index = objects.indexOf(object);
      if (index >= 0) return this.offsets[index];
    } else {
      const set = (this.set ??= new Set(objects));
      if (objects.length === MAX_OBJECTS && !set.has(object)) throw tooManyParts(MAX_OBJECTS);
      if (set.add(object).size === objects.length) return this.offsetOf(object);
    }
    objects.push(object);
    this.offsets.push(offset);
    return 0;
  }

  /** Forgets all but the first `size` objects. */
  truncate(size: number): void {
    for (const object of this.objects.splice(size)) {
      this.set?.delete(object);
      this.offsetsByObject?.delete(object);
    }
    this.offsets.length = size;
    if (size < LONGEST_SEARCHED_LIST) this.set = undefined;
  }

  private offsetOf(object: object): number {
    const offsets = (this.offsetsByObject ??= new Map());
    for (let i = offsets.size; i < this.size; i++) offsets.set(this.objects[i], this.offsets[i]);
    return offsets.get(object)!;
  }
}

/** Writes one value as a tape (see tape-format.ts), in one pass that reads each property once. */
export class TapeWriter extends ObjectWriter<TapeOutput> {
  protected readonly met = new MetObjects();
  private kindsWritten = 0;

  /** Without `shapes` every object carries its names, and any thread can read the tape. */
  constructor(
    classes: ClassRegistry,
    private readonly shapes?: Shapes,
  ) {
    super(TapeOutput.take(), classes);
  }

  /** The packet is scratch, good until the next writer on this thread. */
  encode(value: unknown): Packet {
    this.write(value);
    return this.fields.finish(ValueTag.TAPE, (this.kindsWritten & ~FREEZABLE_KINDS) === 0);
  }

  /** What JSON has, and Dates, skip the look at their class: none of these can be registered. */
  protected override writeObject(object: object): void {
    const { fields } = this;
    if (Array.isArray(object)) return this.writeArray(object);
    if (prototypeOf(object) === Object.prototype && !symbolProperty(object)) {
      fields.byte(Tape.OBJECT + Kind.Object);
      const names = Object.keys(object);
      if (this.shapes && areSparseIndexes(names)) this.writeSparselyIndexed(object, names);
      else this.writeProperties(object, names);
    } else if (isBareDate(object)) {
      this.writeKind(Kind.Date);
      fields.float(Date.prototype.getTime.call(object));
      fields.byte(Tape.NO_NAMES);
    } else this.writeContents(object, this.writeHeader(object));
  }

  protected writeProperties(object: object, names: string[]): void {
    let i = 0;
    this.writeNames(names);
    if (names.length > 0 && names.length <= MOST_FAST_NAMES && !isIndex(names[0])) {
      // V8 loads a property fastest by the name that `for...in` gives. A getter may upset the order.
      for (const name in object) {
        if (name !== names[i]) break;
        const value = (object as Properties)[name];
        i++;
        if (!this.tryPrimitive(value)) this.writeChild(name, value);
      }
    }
    for (; i < names.length; i++) {
      const value = (object as Properties)[names[i]];
      if (!this.tryPrimitive(value)) this.writeChild(names[i], value);
    }
  }

  protected writeNames(names: string[]): void {
    const { fields, shapes } = this;
    if (names.length === 0) return fields.byte(Tape.NO_NAMES);
    let place = shapes?.find(names);
    if (place === undefined) {
      const joined = names.join('');
      const hash = hashNames(names, joined);
      place = shapes?.propose(names, joined.length, hash);
      if (place === undefined) {
        fields.byte(Tape.INLINE_NAMES);
        fields.int32(hash);
        fields.text(joined);
        fields.count(names.length);
        for (let i = 0; i < names.length; i++) fields.count(names[i].length);
        return;
      }
    }
    fields.count(Tape.FIRST_SHAPE + place);
  }

  protected tryPrimitive(value: unknown): boolean {
    const { fields } = this;
    if (typeof value === 'string') fields.text(value);
    else if (typeof value === 'number') fields.number(value);
    else if (typeof value === 'boolean') fields.byte(value ? Tape.TRUE : Tape.FALSE);
    else if (value === null) fields.byte(Tape.NULL);
    else if (value === undefined) fields.byte(Tape.UNDEFINED);
    else if (typeof value === 'bigint') {
      fields.byte(Tape.BIGINT);
      fields.text(value.toString(16));
    } else return false;
    return true;
  }

  protected writeKind(kind: number): void {
    this.kindsWritten |= 1 << kind;
    this.fields.byte(Tape.OBJECT + kind);
  }

  protected writeName(name: string): void {
    this.fields.text(name);
  }

  protected hasMet(object: object): boolean {
    return this.met.has(object);
  }

  protected tryReference(object: object): boolean {
    const { fields } = this;
    const offset = this.met.meet(object, fields.offset());
    if (offset === 0) return false;
    fields.flagAsReferenced(offset);
    fields.byte(Tape.REFERENCE);
    fields.count(offset);
    return true;
  }

  private writeArray(array: unknown[]): void {
    // Once it has read the length, V8 knows the prototype without asking.
    const { length } = array;
    if (prototypeOf(array) !== Array.prototype || !isDense(array)) return super.writeObject(array);
    this.fields.byte(Tape.OBJECT + Kind.Array);
    this.fields.count(length);
    for (let i = 0; i < length; i++) {
      const item = array[i];
      if (!this.tryPrimitive(item)) this.writeChild(i, item);
    }
  }

  /** V8 keeps such properties in a hash table, which only `JSON.parse` fills quickly. */
  private writeSparselyIndexed(object: object, names: string[]): void {
    const values = names.map((name) => (object as Properties)[name]);
    const json = flatJson(names, values);
    if (json === undefined) {
      this.writeNames(names);
      for (let i = 0; i < names.length; i++) {
        if (!this.tryPrimitive(values[i])) this.writeChild(names[i], values[i]);
      }
    } else {
      this.fields.byte(Tape.AS_JSON);
      this.fields.text(json);
    }
  }
}
