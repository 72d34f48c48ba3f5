/**
 * A loader's error, copied for waiters on other threads. Unlike a value, it is never refused:
 * whatever cannot be copied is left out, and a class that cannot be restored gives way to the
 * built-in class above it. The packet holds two tapes as blobs: a copy that uses the
 * writer's registered classes (empty if it has none), and one that any thread can read.
 */
import { brief } from '../support/brief.js';
import { Packet } from '../support/packet.js';
import { ByteReader, ByteWriter } from './bytes.js';
import { ClassRegistry } from './classes.js';
import { isErrorClass, nearestKnownClass } from './kinds/known-classes.js';
import { isError, prototypeOf } from './objects.js';
import { OMITTED } from './tape/tape-format.js';
import { TapeReader } from './tape/tape-reader.js';
import { TapeWriter } from './tape/tape-writer.js';
import type { Classes } from './types.js';

/** So that both copies together stay well inside an entry's limit. */
const LARGEST_COPY_BYTES = 64 * 2 ** 20;
const ESSENTIALS = ['name', 'message', 'stack', 'cause'] as const;

class ErrorWriter extends TapeWriter {
  /** Only the reader of an object that may be referred to expects a property to be left out. */
  protected override writeObject(object: object): void {
    const tagOffset = this.fields.offset();
    super.writeObject(object);
    if (this.isForgiven(object)) this.fields.flagAsReferenced(tagOffset);
  }

  protected override writeHeader(object: object): number {
    let kind = 0;
    if (!this.isForgiven(object)) return super.writeHeader(object);
    if (this.attempt(() => (kind = super.writeHeader(object)))) return kind;
    const known = nearestKnownClass(prototypeOf(object));
    return this.writeHeaderAs(
      isErrorClass(known) ? known : isError(object) ? 'Error' : 'Object',
      object,
    );
  }

  protected override writeProperties(object: object, names: string[]): void {
    if (!this.isForgiven(object)) return super.writeProperties(object, names);
    this.writeNames(names);
    for (const name of names) {
      const isWritten = this.attempt(() => this.writeChild(name, Reflect.get(object, name)));
      if (!isWritten) this.fields.byte(OMITTED);
    }
  }

  /** Adds what the error inherits from a class that may not come with it. */
  protected override hiddenNames(error: Error): string[] {
    const names = super.hiddenNames(error);
    const known = nearestKnownClass(prototypeOf(error));
    if (known === 'DOMException') return names;
    const defaults = { name: known, message: '', stack: undefined, cause: undefined };
    for (const name of ESSENTIALS) {
      if (Object.hasOwn(error, name)) continue;
      this.attempt(() => error[name] !== defaults[name] && names.push(name));
    }
    return names;
  }

  /** The thrown object and every error in it lose parts; other objects are whole or absent. */
  private isForgiven(object: object): boolean {
    return this.path.length === 0 || isError(object);
  }

  /** Runs `write`, and takes back everything it did if it throws or writes too much. */
  private attempt(write: () => unknown): boolean {
    const { fields, path, instances, met } = this;
    const mark = fields.mark();
    const before = [path.length, instances.length];
    const objectCount = met.size;
    try {
      write();
      if (fields.mark().reduce((sum, length) => sum + length) <= LARGEST_COPY_BYTES) return true;
    } catch {
      // Left out, like a part that is too large.
    }
    fields.rewind(mark);
    [path.length, instances.length] = before;
    met.truncate(objectCount);
    return false;
  }
}

/** Copies anything that was thrown into a packet of its own. Never throws. */
export function encodeError(error: unknown, classes?: Classes): Packet {
  const withClasses = classes && tryCopy(error, classes);
  const plain = tryCopy(error) ?? tryCopy(standIn(error));
  const bytes = new ByteWriter('value');
  for (const copy of [withClasses, plain]) bytes.blob(copy ?? new Uint8Array(0));
  return bytes.finish(0);
}

/** Rebuilds what `encodeError` copied. Never throws. */
export function decodeError(packet: Packet, classes?: Classes): unknown {
  try {
    const bytes = new ByteReader(packet, 'value');
    const withClasses = bytes.blob();
    const plain = bytes.blob();
    try {
      if (withClasses.length > 0) return readCopy(withClasses, classes);
    } catch {
      // This thread lacks one of the classes, or its decode failed.
    }
    return readCopy(plain);
  } catch (failure) {
    return failure;
  }
}

function tryCopy(error: unknown, classes?: Classes): Uint8Array | undefined {
  try {
    const packet = new ErrorWriter(ClassRegistry.of(classes)).encode(error);
    return packet.length <= LARGEST_COPY_BYTES ? packet.copy().view() : undefined;
  } catch {
    return undefined;
  }
}

function readCopy(copy: Uint8Array, classes?: Classes): unknown {
  return new TapeReader(Packet.from(copy), ClassRegistry.of(classes), undefined, false).read();
}

function standIn(thrown: unknown): Error {
  const message = 'The load failed with something that cannot be copied to this thread';
  try {
    return new Error(`${message}: ${brief(thrown)}`);
  } catch {
    return new Error(message);
  }
}
