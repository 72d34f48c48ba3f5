/**
 * A loader's error, copied for waiters on other threads. Unlike a value, it is never refused:
 * whatever cannot be copied is left out, and a class that cannot be restored gives way to the
 * built-in class above it. The packet holds two blobs in the exact format: a copy that uses the
 * writer's registered classes (empty if it has none), and one that any thread can read.
 */
import { types } from 'node:util';
import { brief } from '../support/brief.js';
import { Packet } from '../support/packet.js';
import { ByteReader, ByteWriter } from './bytes.js';
import { ClassRegistry } from './classes.js';
import { END_OF_PROPERTIES } from './kinds/kinds.js';
import { ExactReader } from './kinds/object-reader.js';
import { ExactWriter } from './kinds/object-writer.js';
import { isErrorClass, nearestKnownClass } from './kinds/known-classes.js';
import { prototypeOf } from './objects.js';
import type { Classes } from './types.js';

/** So that both copies together stay well inside an entry's limit. */
const LARGEST_COPY_BYTES = 64 * 2 ** 20;
const ESSENTIALS = ['name', 'message', 'stack', 'cause'] as const;

class ErrorWriter extends ExactWriter {
  protected override writeHeader(object: object): number {
    let type = 0;
    if (!this.isForgiven(object)) return super.writeHeader(object);
    if (this.attempt(() => (type = super.writeHeader(object)))) return type;
    const known = nearestKnownClass(prototypeOf(object));
    return this.writeHeaderAs(
      isErrorClass(known) ? known : isError(object) ? 'Error' : 'Object',
      object,
    );
  }

  protected override writeProperties(object: object, names: string[]): void {
    if (!this.isForgiven(object)) return super.writeProperties(object, names);
    for (const name of names) {
      this.attempt(() => {
        this.writeName(name);
        this.writeChild(name, Reflect.get(object, name));
      });
    }
    this.bytes.count(END_OF_PROPERTIES);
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
    const { bytes, path, unfinished, objectNumbers, nameNumbers } = this;
    const before = [bytes.length, path.length, unfinished.length];
    const objectCount = objectNumbers.size;
    const nameCount = nameNumbers.size;
    try {
      write();
      if (bytes.length <= LARGEST_COPY_BYTES) return true;
    } catch {
      // Left out, like a part that is too large.
    }
    [bytes.length, path.length, unfinished.length] = before;
    truncate(objectNumbers, objectCount);
    truncate(nameNumbers, nameCount);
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
    const bytes = new ByteWriter('value');
    new ErrorWriter(bytes, ClassRegistry.of(classes)).write(error);
    return bytes.length <= LARGEST_COPY_BYTES ? bytes.finish(0).view() : undefined;
  } catch {
    return undefined;
  }
}

function readCopy(copy: Uint8Array, classes?: Classes): unknown {
  const bytes = new ByteReader(Packet.from(copy), 'value');
  return new ExactReader(bytes, ClassRegistry.of(classes)).read();
}

function standIn(thrown: unknown): Error {
  const message = 'The load failed with something that cannot be copied to this thread';
  try {
    return new Error(`${message}: ${brief(thrown)}`);
  } catch {
    return new Error(message);
  }
}

function isError(object: object): boolean {
  return object instanceof Error || types.isNativeError(object);
}

function truncate(numbers: Map<unknown, number>, size: number): void {
  if (numbers.size === size) return;
  for (const [key, number] of numbers) if (number >= size) numbers.delete(key);
}
