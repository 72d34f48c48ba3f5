/**
 * The exact format carries any value that can come back whole. Remote tiers keep these bytes, so
 * it may grow, but never change.
 *
 * A value is a byte, from the table below or from kinds.ts, and then fields (see bytes.ts). Objects
 * are numbered from 0 in the order they start, and `Reference` names an earlier one: that is how
 * cycles and sharing survive.
 *
 *   properties   (name, value) for each, and then a count of 0
 *   name         a count: 1 if text follows, which numbers it from 0; else 2 + an earlier number
 */
import { MAX_NESTING } from '../../support/limits.js';
import type { ByteReader, ByteWriter } from '../bytes.js';
import { damaged, ObjectReader } from '../kinds/object-reader.js';
import { MAX_OBJECTS, ObjectWriter } from '../kinds/object-writer.js';
import { defineData, type Properties } from '../objects.js';
import { tooManyParts } from '../refusals.js';

const Type = {
  Undefined: 0,
  Null: 1,
  False: 2,
  True: 3,
  /** count: an integer from 0 to 2^31 - 1 */
  Natural: 4,
  /** float */
  Float: 5,
  /** text */
  String: 6,
  /** bigint */
  BigInt: 7,
  /** count: the object's number */
  Reference: 8,
} as const;

const END_OF_PROPERTIES = 0;
const NEW_NAME = 1;
const FIRST_KNOWN_NAME = 2;

/** A view and its buffer lie below the deepest level that a writer counts. */
const MAX_DEPTH = MAX_NESTING + 2;

/** Writes one value. */
export class ExactWriter extends ObjectWriter<ByteWriter> {
  private readonly objectNumbers = new Map<object, number>();
  private readonly nameNumbers = new Map<string, number>();

  protected tryPrimitive(value: unknown): boolean {
    const { fields } = this;
    if (typeof value === 'string') {
      fields.byte(Type.String);
      fields.text(value);
    } else if (typeof value === 'number') {
      const isNatural = Object.is(value & 0x7fffffff, value);
      fields.byte(isNatural ? Type.Natural : Type.Float);
      if (isNatural) fields.count(value);
      else fields.float(value);
    } else if (typeof value === 'bigint') {
      fields.byte(Type.BigInt);
      fields.bigint(value);
    } else if (typeof value === 'boolean') fields.byte(value ? Type.True : Type.False);
    else if (value === undefined) fields.byte(Type.Undefined);
    else if (value === null) fields.byte(Type.Null);
    else return false;
    return true;
  }

  protected writeKind(kind: number): void {
    this.fields.byte(kind);
  }

  protected writeName(name: string): void {
    const number = this.nameNumbers.get(name);
    if (number !== undefined) return this.fields.count(FIRST_KNOWN_NAME + number);
    giveNumber(this.nameNumbers, name);
    this.fields.count(NEW_NAME);
    this.fields.text(name);
  }

  protected writeProperties(object: object, names: string[]): void {
    for (let i = 0; i < names.length; i++) {
      this.writeName(names[i]);
      this.writeChild(names[i], (object as Properties)[names[i]]);
    }
    this.fields.count(END_OF_PROPERTIES);
  }

  protected hasMet(object: object): boolean {
    return this.objectNumbers.has(object);
  }

  protected tryReference(object: object): boolean {
    const number = this.objectNumbers.get(object);
    if (number === undefined) {
      giveNumber(this.objectNumbers, object);
      return false;
    }
    this.fields.byte(Type.Reference);
    this.fields.count(number);
    return true;
  }
}

/** Reads one value, from bytes that anybody may have written. */
export class ExactReader extends ObjectReader<ByteReader> {
  private readonly objects: unknown[] = [];
  private readonly names: string[] = [];
  private depth = 0;

  read(): unknown {
    const { fields } = this;
    const type = fields.byte();
    switch (type) {
      case Type.Undefined:
        return undefined;
      case Type.Null:
        return null;
      case Type.False:
        return false;
      case Type.True:
        return true;
      case Type.Natural:
        return fields.count();
      case Type.Float:
        return fields.float();
      case Type.String:
        return fields.text();
      case Type.BigInt:
        return fields.bigint();
      case Type.Reference:
        return this.objects[fields.count()] ?? damaged();
      default: {
        if (++this.depth > MAX_DEPTH) damaged();
        const object = this.readObject(type, this.objects.push(undefined) - 1);
        this.depth--;
        return object;
      }
    }
  }

  protected readKind(): number {
    return this.fields.byte();
  }

  protected readName(code = this.fields.count()): string {
    if (code !== NEW_NAME) return this.names[code - FIRST_KNOWN_NAME] ?? damaged();
    const name = this.fields.text();
    this.names.push(name);
    return name;
  }

  protected readProperties(object: object, enumerable: boolean): void {
    for (let code; (code = this.fields.count()) !== END_OF_PROPERTIES;) {
      defineData(object, this.readName(code), this.read(), enumerable);
    }
  }

  protected remember(number: number, object: unknown): void {
    this.objects[number] = object;
  }
}

function giveNumber<T>(numbers: Map<T, number>, item: T): void {
  if (numbers.size === MAX_OBJECTS) throw tooManyParts(MAX_OBJECTS);
  numbers.set(item, numbers.size);
}
