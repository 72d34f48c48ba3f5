import { types } from 'node:util';
import { CacheError } from '../../support/errors.js';
import { MAX_NESTING } from '../../support/limits.js';
import type { ByteReader } from '../bytes.js';
import type { ClassRegistry } from '../classes.js';
import { END_OF_PROPERTIES, ERRORS, FIRST_KNOWN_NAME, NEW_NAME, Type, VIEWS } from './kinds.js';
import { defineData } from '../objects.js';
import { unreadable } from '../refusals.js';

/** A view and its buffer lie below the deepest level that a writer counts. */
const MAX_DEPTH = MAX_NESTING + 2;

/** Reads one value in the exact format (see exact-format.ts). */
export class ExactReader {
  private readonly objects: unknown[] = [];
  private readonly names: string[] = [];
  private depth = 0;

  constructor(
    private readonly bytes: ByteReader,
    private readonly classes: ClassRegistry,
  ) {}

  read(): unknown {
    const { bytes } = this;
    const type = bytes.byte();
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
        return bytes.count();
      case Type.Float:
        return bytes.float();
      case Type.String:
        return bytes.text();
      case Type.BigInt:
        return bytes.bigint();
      case Type.Reference:
        return this.objects[bytes.count()] ?? damaged();
      default: {
        if (++this.depth > MAX_DEPTH) damaged();
        const object = this.readObject(type);
        this.depth--;
        return object;
      }
    }
  }

  private readObject(type: number): unknown {
    const number = this.objects.push(undefined) - 1;
    if (type === Type.Encoded) {
      const decoder = this.classes.decoderNamed(this.readName());
      return (this.objects[number] = decoder.decode(this.read()));
    }
    let prototype: object | undefined;
    if (type === Type.Instance) {
      prototype = this.classes.prototypeNamed(this.readName());
      type = this.bytes.byte();
    }
    // The object is whole, prototype and all, before a class's decode can meet it in a cycle.
    const object = this.create(type, prototype);
    if (prototype && type !== Type.Object) Object.setPrototypeOf(object, prototype);
    this.objects[number] = object;
    this.fill(type, object);
    return object;
  }

  /** Makes the object from the fields that cannot refer back to it. */
  private create(type: number, prototype: object | undefined): object {
    const { bytes } = this;
    switch (type) {
      case Type.Object:
        return prototype ? (Object.create(prototype) as object) : {};
      case Type.NullPrototype:
        return Object.create(null) as object;
      case Type.Array:
        return [];
      case Type.SparseArray:
        return sparseArray(bytes.count());
      case Type.Map:
        return new Map();
      case Type.Set:
        return new Set();
      case Type.Date:
        return new Date(bytes.float());
      case Type.RegExp:
        return new RegExp(bytes.text(), bytes.text());
      case Type.Boxed:
        return Object(this.read()) as object;
      case Type.ArrayBuffer:
        return bytes.blob().buffer;
      case Type.ResizableArrayBuffer:
        return resizableBuffer(bytes.float(), bytes.blob());
      case Type.View:
        return view(this.readName(), this.read());
      case Type.Error:
        return blankError(
          Object.setPrototypeOf(new Error(), ERRORS.get(this.readName()) ?? damaged()) as Error,
        );
      case Type.DOMException:
        return blankError(new DOMException(bytes.text(), bytes.text()));
      default:
        return damaged();
    }
  }

  /** Adds the contents without calling any method that a registered subclass may have replaced. */
  private fill(type: number, object: object): void {
    switch (type) {
      case Type.ArrayBuffer:
      case Type.ResizableArrayBuffer:
      case Type.View:
        return;
      case Type.Array:
        for (let i = 0, n = this.bytes.count(); i < n; i++) (object as unknown[])[i] = this.read();
        return;
      case Type.Map:
        for (let left = this.bytes.count(); left > 0; left--) {
          Map.prototype.set.call(object, this.read(), this.read());
        }
        break;
      case Type.Set:
        for (let left = this.bytes.count(); left > 0; left--) {
          Set.prototype.add.call(object, this.read());
        }
        break;
      case Type.Error:
      case Type.DOMException:
        this.readProperties(object, false);
    }
    this.readProperties(object, true);
  }

  private readProperties(object: object, enumerable: boolean): void {
    for (let code; (code = this.bytes.count()) !== END_OF_PROPERTIES;) {
      defineData(object, this.readName(code), this.read(), enumerable);
    }
  }

  private readName(code = this.bytes.count()): string {
    if (code !== NEW_NAME) return this.names[code - FIRST_KNOWN_NAME] ?? damaged();
    const name = this.bytes.text();
    this.names.push(name);
    return name;
  }
}

function damaged(): never {
  throw unreadable('value');
}

/** Drops the stack of this read, so that the error has only what was stored. */
function blankError(error: Error): Error {
  delete error.stack;
  return error;
}

/** `new Array(length)` would allocate up to 32 million holes. */
function sparseArray(length: number): unknown[] {
  const array: unknown[] = [];
  if (length > 0) {
    array[length - 1] = undefined;
    Reflect.deleteProperty(array, length - 1);
  }
  return array;
}

function resizableBuffer(maxByteLength: number, contents: Uint8Array): ArrayBuffer {
  const buffer = new ArrayBuffer(contents.length, { maxByteLength });
  new Uint8Array(buffer).set(contents);
  return buffer;
}

function view(name: string, buffer: unknown): ArrayBufferView {
  if (!VIEWS.has(name) || !types.isArrayBuffer(buffer)) damaged();
  if (name === 'Buffer') return Buffer.from(buffer);
  const View = Reflect.get(globalThis, name) as (new (buffer: unknown) => DataView) | undefined;
  if (View) return new View(buffer);
  throw new CacheError(
    'UNSUPPORTED',
    `The entry holds a ${name}, which this version of Node lacks. Read it with a newer one.`,
  );
}
