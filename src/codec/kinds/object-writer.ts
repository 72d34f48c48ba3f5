import { types } from 'node:util';
import type { CacheError } from '../../support/errors.js';
import { MAX_NESTING } from '../../support/limits.js';
import type { ClassRegistry } from '../classes.js';
import { isDetached, isObject, lookalikeName, prototypeOf, symbolProperty } from '../objects.js';
import { detached, ENCODED, invalid, type Step, tooDeep } from '../refusals.js';
import type { EncodedClass } from '../types.js';
import { holderAdvice, instanceRefusal } from './advice.js';
import { Kind } from './kinds.js';
import {
  isErrorClass,
  isNodeError,
  kindOf,
  knownClass,
  nearestKnownClass,
} from './known-classes.js';
import { hasPrivateFields } from './private-fields.js';

const SET_ITEM: Step = { text: '.<item>' };
const MAP_KEY: Step = { text: '.<key>' };

/** The most objects in one value, which is the most that a Map or a Set can hold. */
export const MAX_OBJECTS = 2 ** 24;

/** How a format writes the fields of an object. */
export interface FieldWriter {
  count(value: number): void;
  float(value: number): void;
  text(text: string): void;
  blob(bytes: Uint8Array): void;
}

/**
 * Takes any value apart into kinds and fields (see kinds.ts), or refuses it by its path. Every
 * format extends it, so all accept the same values. A level of nesting takes a few small stack
 * frames, so that the deepest value leaves much of the stack free.
 */
export abstract class ObjectWriter<Fields extends FieldWriter> {
  protected readonly path: Step[] = [];
  /** The instances of registered classes that are being written, outermost first. */
  protected readonly instances: object[] = [];

  constructor(
    protected readonly fields: Fields,
    private readonly classes: ClassRegistry,
  ) {}

  write(value: unknown): void {
    if (!isObject(value)) this.writePrimitive(value);
    else if (this.isNew(value)) this.writeObject(value);
  }

  /** Returns false, having written nothing, for a function, a symbol or an object. */
  protected abstract tryPrimitive(value: unknown): boolean;
  protected abstract writeKind(kind: number): void;
  protected abstract writeName(name: string): void;
  protected abstract writeProperties(object: object, names: string[]): void;
  protected abstract hasMet(object: object): boolean;
  /** Notes an object that is about to be written. If it was met before, writes a reference. */
  protected abstract tryReference(object: object): boolean;

  protected writeObject(object: object): void {
    this.writeContents(object, this.writeHeader(object));
  }

  /** Writes an object's class and the fields that do not nest, and returns the kind it wrote. */
  protected writeHeader(object: object): number {
    const prototype = prototypeOf(object);
    const registration = this.classes.find(prototype);
    if (registration?.encoded) {
      this.instances.push(object);
      return this.writeNamedKind(Kind.Encoded, registration.name);
    }
    const known = knownClass(prototype) ?? (registration ? null : lookalikeName(prototype));
    if (known !== null) return this.writeHeaderAs(known, object);
    if (!registration || hasPrivateFields(prototype)) throw this.refuseInstance(object);
    this.writeNamedKind(Kind.Instance, registration.name);
    this.instances.push(object);
    return this.writeHeaderAs(nearestKnownClass(prototype), object);
  }

  /** The same, for `object` as an instance of the built-in class `known`. */
  protected writeHeaderAs(known: string, object: object): number {
    const kind = kindOf(known, object);
    if (kind === undefined) throw this.refuseInstance(object);
    const symbol = isErrorClass(known) ? undefined : symbolProperty(object);
    if (symbol) {
      const problem = `has the property ${String(symbol)}, and a symbol cannot be stored`;
      throw this.refuse(problem, 'Remove it, or name it with a string');
    }
    const { fields } = this;
    this.writeNamedKind(kind, kind === Kind.View || kind === Kind.Error ? known : undefined);
    if (kind === Kind.SparseArray) fields.count((object as unknown[]).length);
    else if (kind === Kind.Date) fields.float(Date.prototype.getTime.call(object));
    else if (kind === Kind.Boxed) this.writePrimitive(object.valueOf());
    else if (kind === Kind.View) this.writeViewedBytes(object as ArrayBufferView);
    else if (known === 'ArrayBuffer') this.writeArrayBuffer(object as ArrayBuffer);
    else if (kind === Kind.RegExp) {
      fields.text((object as RegExp).source);
      fields.text((object as RegExp).flags);
    } else if (kind === Kind.DOMException) {
      fields.text(String((object as Error).message));
      fields.text(String((object as Error).name));
    }
    return kind;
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
    else if (this.isNew(child)) this.writeObject(child);
    this.path.pop();
  }

  private writePrimitive(value: unknown): void {
    if (this.tryPrimitive(value)) return;
    throw this.refuse(`is a ${typeof value}`, 'Leave it out, or store data that stands for it');
  }

  protected writeContents(object: object, kind: number): void {
    switch (kind) {
      case Kind.ArrayBuffer:
      case Kind.ResizableArrayBuffer:
      case Kind.View:
        break;
      case Kind.Encoded:
        this.writeChild(ENCODED, this.encoderOf(object)!.encode(object));
        break;
      case Kind.Array:
        this.writeItems(object as unknown[], true);
        break;
      case Kind.Boxed:
        this.writeProperties(object, addedNames(object));
        break;
      default:
        if (kind === Kind.Set) this.writeItems([...Set.prototype.values.call(object)], false);
        else if (kind === Kind.Map) this.writeEntries([...Map.prototype.entries.call(object)]);
        else if (kind === Kind.Error || kind === Kind.DOMException) {
          this.writeProperties(object, this.hiddenNames(object as Error));
        }
        this.writeProperties(object, Object.keys(object));
    }
    if (this.instances.at(-1) === object) this.instances.pop();
  }

  /** Whether writing `value` here would open another level. */
  private nests(value: unknown): boolean {
    if (!isObject(value) || this.hasMet(value)) return false;
    return !(
      ArrayBuffer.isView(value) ||
      types.isArrayBuffer(value) ||
      types.isDate(value) ||
      types.isRegExp(value) ||
      types.isBoxedPrimitive(value)
    );
  }

  private writeNamedKind(kind: number, name: string | undefined): number {
    this.writeKind(kind);
    if (name !== undefined) this.writeName(name);
    return kind;
  }

  /** Writes a reference to any object that is not new. */
  private isNew(object: object): boolean {
    if (!this.tryReference(object)) return true;
    // A reader has no object for an encoded instance until all of its data is read.
    if (this.instances.includes(object) && this.encoderOf(object)) {
      throw invalid(
        'value',
        this.path,
        'refers back to the instance being encoded, so decode could not rebuild it',
        'Leave that reference out of what encode returns',
      );
    }
    return false;
  }

  private encoderOf(instance: object): EncodedClass | undefined {
    return this.classes.find(prototypeOf(instance))?.encoded;
  }

  private writeItems(items: unknown[], areIndexed: boolean): void {
    const { length } = items;
    this.fields.count(length);
    for (let i = 0; i < length; i++) this.writeChild(areIndexed ? i : SET_ITEM, items[i]);
  }

  private writeEntries(entries: [unknown, unknown][]): void {
    this.fields.count(entries.length);
    for (let i = 0; i < entries.length; i++) {
      this.writeChild(MAP_KEY, entries[i][0]);
      this.writeChild({ mapKey: entries[i][0] }, entries[i][1]);
    }
  }

  private writeArrayBuffer(buffer: ArrayBuffer): void {
    if (isDetached(buffer)) throw detached('value', this.path);
    if (buffer.resizable) this.fields.float(buffer.maxByteLength);
    this.fields.blob(new Uint8Array(buffer));
  }

  private writeViewedBytes(view: ArrayBufferView): void {
    if (isDetached(view.buffer)) throw detached('value', this.path);
    const { buffer, byteOffset, byteLength } = view;
    if (byteLength === buffer.byteLength && types.isArrayBuffer(buffer)) return this.write(buffer);
    // Only the bytes in view: the rest of a pooled Buffer's memory is other people's data.
    this.tryReference({});
    this.writeKind(Kind.ArrayBuffer);
    this.fields.blob(new Uint8Array(buffer, byteOffset, byteLength));
  }

  private refuseInstance(object: object): CacheError {
    if (this.instances.at(-1) === object) this.instances.pop();
    const { problem, remedy } = instanceRefusal(object, this.classes);
    return this.refuse(problem, remedy);
  }

  /** A part of a library's instance is not the program's to change, so an `encode` is offered. */
  private refuse(problem: string, remedy: string): CacheError {
    const holder = this.instances.at(-1);
    if (holder && !this.encoderOf(holder)) remedy += `. ${holderAdvice(holder)}`;
    return invalid('value', this.path, problem, remedy);
  }
}

/** A boxed string has a property for each character, which the string itself brings back. */
function addedNames(box: object): string[] {
  return Object.keys(box).slice(types.isStringObject(box) ? (box as unknown as string).length : 0);
}
