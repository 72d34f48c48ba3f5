import { types } from 'node:util';
import { CacheError } from '../support/errors.js';
import { MAX_NESTING } from '../support/limits.js';
import type { ByteWriter } from './bytes.js';
import type { ClassRegistry, Registration } from './classes.js';
import {
  END_OF_PROPERTIES,
  ERRORS,
  FIRST_KNOWN_NAME,
  NEW_NAME,
  Type,
  VIEWS,
} from './exact-format.js';
import {
  builtInName,
  classOf,
  className,
  isDense,
  isDetached,
  isIndex,
  type Properties,
  prototypeOf,
  symbolProperty,
} from './objects.js';
import { hasPrivateFields } from './private-fields.js';
import { detached, ENCODED, invalid, type Step, tooDeep, tooManyParts } from './refusals.js';

const BOXES = new Set(['Boolean', 'Number', 'String', 'BigInt']);
/** The most that a Map can hold. */
const MAX_NUMBERED = 2 ** 24;

/** Writes one value in the exact format (see exact-format.ts), or refuses it by its path. */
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
    else if (typeof value !== 'object') {
      throw this.refuse(`is a ${typeof value}`, 'Leave it out, or store data that stands for it');
    } else if (this.objectNumbers.has(value)) this.writeReference(value);
    else {
      giveNumber(this.objectNumbers, value);
      this.writeObject(value);
    }
  }

  protected writeObject(object: object): void {
    const prototype = prototypeOf(object);
    const registration = this.classes.find(prototype);
    if (registration?.encoded) return this.writeEncoded(object, registration);
    const known = knownClass(prototype);
    if (known !== null) return this.writeAs(known, object);
    if (!registration) throw this.refuseInstance(object);
    if (hasPrivateFields(prototype)) throw this.refuseInstance(object);
    this.bytes.byte(Type.Instance);
    this.writeName(registration.name);
    this.writeAs(nearestKnownClass(prototype), object);
  }

  /** Writes `object` as an instance of the built-in class `known`. */
  protected writeAs(known: string, object: object): void {
    const { bytes } = this;
    if (known === 'Object') {
      bytes.byte(prototypeOf(object) === null ? Type.NullPrototype : Type.Object);
    } else if (known === 'Array' && Array.isArray(object)) {
      if (isDense(object)) return this.writeItems(Type.Array, object, (i) => i);
      bytes.byte(Type.SparseArray);
      bytes.count(object.length);
    } else if (known === 'Map' && types.isMap(object)) this.writeEntries(object);
    else if (known === 'Set' && types.isSet(object)) {
      const items = [...Set.prototype.values.call(object)];
      this.writeItems(Type.Set, items, (i) => ({ text: `.<item ${i}>` }));
    } else if (known === 'Date' && types.isDate(object)) {
      bytes.byte(Type.Date);
      bytes.float(Date.prototype.getTime.call(object));
    } else if (known === 'RegExp' && types.isRegExp(object)) {
      bytes.byte(Type.RegExp);
      bytes.text(object.source);
      bytes.text(object.flags);
    } else if (BOXES.has(known) && types.isBoxedPrimitive(object)) {
      bytes.byte(Type.Boxed);
      this.write(object.valueOf());
    } else if (known === 'ArrayBuffer' && types.isArrayBuffer(object)) {
      return this.writeArrayBuffer(object as ArrayBuffer);
    } else if (VIEWS.has(known) && ArrayBuffer.isView(object)) return this.writeView(known, object);
    else if (isErrorClass(known)) return this.writeError(known, object as Error);
    else throw this.refuseInstance(object);

    const symbol = symbolProperty(object);
    if (symbol) {
      const problem = `has the property ${String(symbol)}, and a symbol cannot be stored`;
      throw this.refuse(problem, 'Remove it, or name it with a string');
    }
    const names = Object.keys(object);
    const { length } = known === 'String' ? (object.valueOf() as string) : '';
    this.writeProperties(object, length > 0 ? names.slice(length) : names);
  }

  protected writeProperties(object: object, names: string[]): void {
    for (const name of names) this.writeProperty(object, name);
    this.bytes.count(END_OF_PROPERTIES);
  }

  protected writeProperty(object: object, name: string): void {
    this.writeName(name);
    const step = Array.isArray(object) && isIndex(name) ? Number(name) : name;
    this.writeChild(step, (object as Properties)[name]);
  }

  /** The properties of an error that are stored although they are not enumerable. */
  protected hiddenNames(error: Error, enumerable: string[]): string[] {
    return Object.getOwnPropertyNames(error).filter(
      (name) => !enumerable.includes(name) && !(name === 'toString' && isNodeError(error)),
    );
  }

  private writeChild(step: Step, child: unknown): void {
    this.path.push(step);
    if (this.path.length > MAX_NESTING || (this.path.length === MAX_NESTING && this.nests(child))) {
      throw tooDeep('value', this.path);
    }
    this.write(child);
    this.path.pop();
  }

  /** Whether writing `value` here would open another level. */
  private nests(value: unknown): boolean {
    if (typeof value !== 'object' || value === null || this.objectNumbers.has(value)) return false;
    return !(
      ArrayBuffer.isView(value) ||
      types.isArrayBuffer(value) ||
      types.isDate(value) ||
      types.isRegExp(value) ||
      types.isBoxedPrimitive(value)
    );
  }

  private writeName(name: string): void {
    const number = this.nameNumbers.get(name);
    if (number !== undefined) return this.bytes.count(FIRST_KNOWN_NAME + number);
    giveNumber(this.nameNumbers, name);
    this.bytes.count(NEW_NAME);
    this.bytes.text(name);
  }

  private writeReference(object: object): void {
    if (this.unfinished.includes(object)) {
      throw this.refuse(
        'refers back to the instance being encoded, so decode could not rebuild it',
        'Leave that reference out of what encode returns',
      );
    }
    this.bytes.byte(Type.Reference);
    this.bytes.count(this.objectNumbers.get(object)!);
  }

  private writeEncoded(instance: object, { name, encoded }: Registration): void {
    this.bytes.byte(Type.Encoded);
    this.writeName(name);
    this.unfinished.push(instance);
    this.writeChild(ENCODED, encoded!.encode(instance));
    this.unfinished.pop();
  }

  private writeItems(type: number, items: unknown[], stepAt: (index: number) => Step): void {
    const { length } = items;
    this.bytes.byte(type);
    this.bytes.count(length);
    for (let i = 0; i < length; i++) this.writeChild(stepAt(i), items[i]);
  }

  private writeEntries(map: Map<unknown, unknown>): void {
    const entries = [...Map.prototype.entries.call(map)] as [unknown, unknown][];
    this.bytes.byte(Type.Map);
    this.bytes.count(entries.length);
    for (let i = 0; i < entries.length; i++) {
      const [key, value] = entries[i];
      this.writeChild({ text: `.<key ${i}>` }, key);
      this.writeChild({ mapKey: key }, value);
    }
  }

  private writeArrayBuffer(buffer: ArrayBuffer): void {
    if (isDetached(buffer)) throw detached('value', this.path);
    this.bytes.byte(buffer.resizable ? Type.ResizableArrayBuffer : Type.ArrayBuffer);
    if (buffer.resizable) this.bytes.float(buffer.maxByteLength);
    this.bytes.blob(new Uint8Array(buffer));
  }

  private writeView(known: string, view: ArrayBufferView): void {
    if (isDetached(view.buffer)) throw detached('value', this.path);
    const { buffer, byteOffset, byteLength } = view;
    this.bytes.byte(Type.View);
    this.writeName(known);
    if (byteLength === buffer.byteLength && types.isArrayBuffer(buffer)) return this.write(buffer);
    // Only the bytes in view: the rest of a pooled Buffer's memory is other people's data.
    giveNumber(this.objectNumbers, {});
    this.bytes.byte(Type.ArrayBuffer);
    this.bytes.blob(new Uint8Array(buffer, byteOffset, byteLength));
  }

  private writeError(known: string, error: Error): void {
    if (known === 'DOMException') {
      this.bytes.byte(Type.DOMException);
      this.bytes.text(String(error.message));
      this.bytes.text(String(error.name));
    } else {
      this.bytes.byte(Type.Error);
      this.writeName(known);
    }
    const enumerable = Object.keys(error);
    this.writeProperties(error, this.hiddenNames(error, enumerable));
    this.writeProperties(error, enumerable);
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

export function isErrorClass(known: string): boolean {
  return known === 'DOMException' || ERRORS.has(known);
}

/** The closest class up the chain that needs no registration. */
export function nearestKnownClass(prototype: object | null): string {
  return knownClass(prototype) ?? nearestKnownClass(prototypeOf(prototype!));
}

/** The name of the class with this prototype, if it is built in or this package's own. */
function knownClass(prototype: object | null): string | null {
  const builtIn = builtInName(prototype);
  if (builtIn !== null || prototype === null) return builtIn;
  const owner = classOf(prototype);
  if (owner) {
    const isOurs =
      prototype instanceof CacheError && !(prototypeOf(prototype) instanceof CacheError);
    return isOurs ? 'CacheError' : null;
  }
  // Node's own errors have a prototype that poses as that of the built-in class above it.
  return isNodeError(prototype) ? nearestKnownClass(prototypeOf(prototype)) : null;
}

function isNodeError(object: object | null): boolean {
  if (object === null) return false;
  const symbols = Object.getOwnPropertySymbols(object);
  return symbols.some((s) => s.description === 'kIsNodeError') || isNodeError(prototypeOf(object));
}

function giveNumber<T>(numbers: Map<T, number>, item: T): void {
  if (numbers.size === MAX_NUMBERED) throw tooManyParts(MAX_NUMBERED);
  numbers.set(item, numbers.size);
}
