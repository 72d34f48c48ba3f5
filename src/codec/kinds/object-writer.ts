import { types } from 'node:util';
import type { CacheError } from '../../support/errors.js';
import { MAX_NESTING } from '../../support/limits.js';
import type { ByteWriter } from '../bytes.js';
import type { ClassRegistry } from '../classes.js';
import { END_OF_PROPERTIES, FIRST_KNOWN_NAME, NEW_NAME, Type } from './kinds.js';
import {
  isErrorClass,
  isNodeError,
  knownClass,
  nearestKnownClass,
  typeOf,
} from './known-classes.js';
import {
  builtInName,
  className,
  isDetached,
  isObject,
  type Properties,
  prototypeOf,
  symbolProperty,
} from '../objects.js';
import { hasPrivateFields } from './private-fields.js';
import { detached, ENCODED, invalid, type Step, tooDeep, tooManyParts } from '../refusals.js';

const SET_ITEM: Step = { text: '.<item>' };
const MAP_KEY: Step = { text: '.<key>' };
/** The most that a Map can hold. */
const MAX_NUMBERED = 2 ** 24;

/**
 * Writes one value in the exact format (see exact-format.ts), or refuses it by its path. A level of
 * nesting takes three small stack frames, so that the deepest value leaves most of the stack free.
 */
export class ExactWriter {
  protected readonly path: Step[] = [];
  protected readonly objectNumbers = new Map<object, number>();
  protected readonly nameNumbers = new Map<string, number>();
  /** Instances whose encoded data is being written: a reader has no object for them yet. */
  protected readonly unfinished: object[] = [];

  constructor(
    protected readonly bytes: ByteWriter,
    protected readonly classes: ClassRegistry,
  ) {}

  write(value: unknown): void {
    if (!isObject(value)) this.writePrimitive(value);
    else if (this.isNew(value)) this.writeContents(value, this.writeHeader(value));
  }

  /** Writes an object's class and the fields that do not nest, and returns the type it wrote. */
  protected writeHeader(object: object): number {
    const prototype = prototypeOf(object);
    const registration = this.classes.find(prototype);
    if (registration?.encoded) return this.writeType(Type.Encoded, registration.name);
    const known = knownClass(prototype);
    if (known !== null) return this.writeHeaderAs(known, object);
    if (!registration || hasPrivateFields(prototype)) throw this.refuseInstance(object);
    this.writeType(Type.Instance, registration.name);
    return this.writeHeaderAs(nearestKnownClass(prototype), object);
  }

  /** The same, for `object` as an instance of the built-in class `known`. */
  protected writeHeaderAs(known: string, object: object): number {
    const type = typeOf(known, object);
    if (type === undefined) throw this.refuseInstance(object);
    const symbol = isErrorClass(known) ? undefined : symbolProperty(object);
    if (symbol) {
      const problem = `has the property ${String(symbol)}, and a symbol cannot be stored`;
      throw this.refuse(problem, 'Remove it, or name it with a string');
    }
    const { bytes } = this;
    this.writeType(type, type === Type.View || type === Type.Error ? known : undefined);
    if (type === Type.SparseArray) bytes.count((object as unknown[]).length);
    else if (type === Type.Date) bytes.float(Date.prototype.getTime.call(object));
    else if (type === Type.Boxed) this.writePrimitive(object.valueOf());
    else if (type === Type.View) this.writeViewedBytes(object as ArrayBufferView);
    else if (known === 'ArrayBuffer') this.writeArrayBuffer(object as ArrayBuffer);
    else if (type === Type.RegExp) {
      bytes.text((object as RegExp).source);
      bytes.text((object as RegExp).flags);
    } else if (type === Type.DOMException) {
      bytes.text(String((object as Error).message));
      bytes.text(String((object as Error).name));
    }
    return type;
  }

  protected writeProperties(object: object, names: string[]): void {
    for (let i = 0; i < names.length; i++) {
      this.writeName(names[i]);
      this.writeChild(names[i], (object as Properties)[names[i]]);
    }
    this.bytes.count(END_OF_PROPERTIES);
  }

  /** The properties of an error that are stored although they are not enumerable. */
  protected hiddenNames(error: Error): string[] {
    const enumerable = new Set(Object.keys(error));
    return Object.getOwnPropertyNames(error).filter(
      (name) => !enumerable.has(name) && !(name === 'toString' && isNodeError(error)),
    );
  }

  protected writeChild(step: Step, child: unknown): void {
    this.path.push(step);
    if (this.path.length > MAX_NESTING || (this.path.length === MAX_NESTING && this.nests(child))) {
      throw tooDeep('value', this.path);
    }
    if (!isObject(child)) this.writePrimitive(child);
    else if (this.isNew(child)) this.writeContents(child, this.writeHeader(child));
    this.path.pop();
  }

  protected writeName(name: string): void {
    const number = this.nameNumbers.get(name);
    if (number !== undefined) return this.bytes.count(FIRST_KNOWN_NAME + number);
    giveNumber(this.nameNumbers, name);
    this.bytes.count(NEW_NAME);
    this.bytes.text(name);
  }

  private writePrimitive(value: unknown): void {
    const { bytes } = this;
    if (typeof value === 'string') {
      bytes.byte(Type.String);
      bytes.text(value);
    } else if (typeof value === 'number') {
      const isNatural = Object.is(value & 0x7fffffff, value);
      bytes.byte(isNatural ? Type.Natural : Type.Float);
      if (isNatural) bytes.count(value);
      else bytes.float(value);
    } else if (typeof value === 'bigint') {
      bytes.byte(Type.BigInt);
      bytes.bigint(value);
    } else if (typeof value === 'boolean') bytes.byte(value ? Type.True : Type.False);
    else if (value === undefined) bytes.byte(Type.Undefined);
    else if (value === null) bytes.byte(Type.Null);
    else
      throw this.refuse(`is a ${typeof value}`, 'Leave it out, or store data that stands for it');
  }

  private writeContents(object: object, type: number): void {
    switch (type) {
      case Type.ArrayBuffer:
      case Type.ResizableArrayBuffer:
      case Type.View:
        return;
      case Type.Encoded:
        return this.writeEncoded(object);
      case Type.Array:
        return this.writeItems(object as unknown[], true);
      case Type.Set:
        this.writeItems(Array.from(Set.prototype.values.call(object)), false);
        break;
      case Type.Map:
        this.writeEntries(Array.from(Map.prototype.entries.call(object)));
        break;
      case Type.Error:
      case Type.DOMException:
        this.writeProperties(object, this.hiddenNames(object as Error));
    }
    this.writeProperties(object, type === Type.Boxed ? addedNames(object) : Object.keys(object));
  }

  /** Whether writing `value` here would open another level. */
  private nests(value: unknown): boolean {
    if (!isObject(value) || this.objectNumbers.has(value)) return false;
    return !(
      ArrayBuffer.isView(value) ||
      types.isArrayBuffer(value) ||
      types.isDate(value) ||
      types.isRegExp(value) ||
      types.isBoxedPrimitive(value)
    );
  }

  private writeType(type: number, name: string | undefined): number {
    this.bytes.byte(type);
    if (name !== undefined) this.writeName(name);
    return type;
  }

  /** Numbers an object that is met for the first time. For any other, writes a reference. */
  private isNew(object: object): boolean {
    const number = this.objectNumbers.get(object);
    if (number === undefined) {
      giveNumber(this.objectNumbers, object);
      return true;
    }
    if (this.unfinished.includes(object)) {
      throw this.refuse(
        'refers back to the instance being encoded, so decode could not rebuild it',
        'Leave that reference out of what encode returns',
      );
    }
    this.bytes.byte(Type.Reference);
    this.bytes.count(number);
    return false;
  }

  private writeEncoded(instance: object): void {
    this.unfinished.push(instance);
    this.writeChild(ENCODED, this.classes.find(prototypeOf(instance))!.encoded!.encode(instance));
    this.unfinished.pop();
  }

  private writeItems(items: unknown[], areIndexed: boolean): void {
    const { length } = items;
    this.bytes.count(length);
    for (let i = 0; i < length; i++) this.writeChild(areIndexed ? i : SET_ITEM, items[i]);
  }

  private writeEntries(entries: [unknown, unknown][]): void {
    this.bytes.count(entries.length);
    for (let i = 0; i < entries.length; i++) {
      this.writeChild(MAP_KEY, entries[i][0]);
      this.writeChild({ mapKey: entries[i][0] }, entries[i][1]);
    }
  }

  private writeArrayBuffer(buffer: ArrayBuffer): void {
    if (isDetached(buffer)) throw detached('value', this.path);
    if (buffer.resizable) this.bytes.float(buffer.maxByteLength);
    this.bytes.blob(new Uint8Array(buffer));
  }

  private writeViewedBytes(view: ArrayBufferView): void {
    if (isDetached(view.buffer)) throw detached('value', this.path);
    const { buffer, byteOffset, byteLength } = view;
    if (byteLength === buffer.byteLength && types.isArrayBuffer(buffer)) return this.write(buffer);
    // Only the bytes in view: the rest of a pooled Buffer's memory is other people's data.
    giveNumber(this.objectNumbers, {});
    this.bytes.byte(Type.ArrayBuffer);
    this.bytes.blob(new Uint8Array(buffer, byteOffset, byteLength));
  }

  private refuseInstance(object: object): CacheError {
    if (types.isPromise(object)) return this.refuse('is a promise', 'Await it first');
    const name = className(object);
    if (!name) {
      return this.refuse('is not a plain object', 'Copy its data into one, or register its class');
    }
    const prototype = prototypeOf(object);
    const withEncode = `Register it as classes({ ${name}: { class: ${name}, encode, decode } }), or store plain data`;
    if (hasPrivateFields(prototype)) {
      return this.refuse(`is an instance of ${name}, which has #private fields`, withEncode);
    }
    if (builtInName(prototype) !== null || this.classes.find(prototype)) {
      return this.refuse(`is an instance of ${name}, whose state cannot be copied`, withEncode);
    }
    return this.refuse(
      `is an instance of ${name}, which is not registered`,
      `Add classes({ ${name} }) to the builder, or store plain data`,
    );
  }

  private refuse(problem: string, remedy: string): CacheError {
    return invalid('value', this.path, problem, remedy);
  }
}

/** A boxed string has a property for each character, which the string itself brings back. */
function addedNames(box: object): string[] {
  return Object.keys(box).slice(types.isStringObject(box) ? (box as unknown as string).length : 0);
}

function giveNumber<T>(numbers: Map<T, number>, item: T): void {
  if (numbers.size === MAX_NUMBERED) throw tooManyParts(MAX_NUMBERED);
  numbers.set(item, numbers.size);
}
