import { types } from 'node:util';
import { CacheError } from '../../support/errors.js';
import type { ClassRegistry } from '../classes.js';
import { padWithHoles } from '../objects.js';
import { unreadable } from '../refusals.js';
import { ERRORS, Kind, VIEWS } from './kinds.js';

/** How a format reads the fields of an object. */
export interface FieldReader {
  count(): number;
  float(): number;
  text(): string;
  /** A copy, which fills an ArrayBuffer of its own. */
  blob(): Uint8Array<ArrayBuffer>;
}

/** Puts together what an `ObjectWriter` took apart. */
export abstract class ObjectReader<Fields extends FieldReader> {
  /** Whether a class's `decode` made a part of the value, which the program may then own. */
  hasDecodedInstance = false;

  constructor(
    protected readonly fields: Fields,
    private readonly classes: ClassRegistry,
  ) {}

  /** The next value. */
  abstract read(): unknown;
  protected abstract readKind(): number;
  protected abstract readName(): string;
  protected abstract readProperties(object: object, enumerable: boolean): void;
  /** Keeps an object for the references that name it by `id`. */
  protected abstract remember(id: number, object: unknown): void;

  protected readObject(kind: number, id: number): unknown {
    if (kind === Kind.Encoded) {
      this.hasDecodedInstance = true;
      const instance = this.classes.decoderNamed(this.readName()).decode(this.read());
      this.remember(id, instance);
      return instance;
    }
    let prototype: object | undefined;
    if (kind === Kind.Instance) {
      prototype = this.classes.prototypeNamed(this.readName());
      kind = this.readKind();
    }
    // The object is whole, prototype and all, before a class's decode can meet it in a cycle.
    const object = this.create(kind, prototype);
    if (prototype && kind !== Kind.Object) Object.setPrototypeOf(object, prototype);
    this.remember(id, object);
    this.fill(kind, object);
    return object;
  }

  /** Makes the object from the fields that cannot refer back to it. */
  private create(kind: number, prototype: object | undefined): object {
    const { fields } = this;
    switch (kind) {
      case Kind.Object:
        return prototype ? (Object.create(prototype) as object) : {};
      case Kind.NullPrototype:
        return Object.create(null) as object;
      case Kind.Array:
        return [];
      case Kind.SparseArray:
        return padWithHoles([], fields.count());
      case Kind.Map:
        return new Map();
      case Kind.Set:
        return new Set();
      case Kind.Date:
        return new Date(fields.float());
      case Kind.RegExp:
        return new RegExp(fields.text(), fields.text());
      case Kind.Boxed:
        return Object(this.read()) as object;
      case Kind.ArrayBuffer:
        return fields.blob().buffer;
      case Kind.ResizableArrayBuffer:
        return resizableBuffer(fields.float(), fields.blob());
      case Kind.View:
        return view(this.readName(), this.read());
      case Kind.Error:
        return blankError(
          Object.setPrototypeOf(new Error(), ERRORS.get(this.readName()) ?? damaged()) as Error,
        );
      case Kind.DOMException:
        return blankError(new DOMException(fields.text(), fields.text()));
      default:
        return damaged();
    }
  }

  /** Adds the contents without calling any method that a registered subclass may have replaced. */
  private fill(kind: number, object: object): void {
    switch (kind) {
      case Kind.ArrayBuffer:
      case Kind.ResizableArrayBuffer:
      case Kind.View:
        return;
      case Kind.Array:
        for (let i = 0, n = this.fields.count(); i < n; i++) (object as unknown[])[i] = this.read();
        return;
      case Kind.Map:
        for (let left = this.fields.count(); left > 0; left--) {
          Map.prototype.set.call(object, this.read(), this.read());
        }
        break;
      case Kind.Set:
        for (let left = this.fields.count(); left > 0; left--) {
          Set.prototype.add.call(object, this.read());
        }
        break;
      case Kind.Error:
      case Kind.DOMException:
        this.readProperties(object, false);
    }
    this.readProperties(object, true);
  }
}

export function damaged(): never {
  throw unreadable('value');
}

/** Drops the stack of this read, so that the error has only what was stored. */
function blankError(error: Error): Error {
  delete error.stack;
  return error;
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
