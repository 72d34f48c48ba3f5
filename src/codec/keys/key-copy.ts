import { types } from 'node:util';
import {
  builtInName,
  defineData,
  isObject,
  lookalikeName,
  padWithHoles,
  type Properties,
  prototypeOf,
} from '../objects.js';
import { sparseIndices } from './sparse.js';

/** The usual key is small, and not worth a `Map`. */
const OBJECTS_COPIED_UNNOTED = 64;
const MOST_NOTED_OBJECTS = 2 ** 20;

/**
 * A copy of a valid key that later changes to the original do not reach. Unlike a decoded key, it
 * keeps the order of properties and the kind of bytes. An instance of a class is not copied, since
 * its `encode` may leave out what a loader needs.
 */
export function copyKey<K>(key: K): K {
  return isObject(key) ? (new KeyCopier().copy(key) as K) : key;
}

/** In a large key, an object that occurs many times is copied once. */
class KeyCopier {
  private objectCount = 0;
  private copies: Map<object, object> | undefined;

  copy(part: unknown): unknown {
    if (!isObject(part)) return part;
    const earlier = this.copies?.get(part);
    if (earlier) return earlier;
    const copy = this.copyObject(part);
    if (++this.objectCount > OBJECTS_COPIED_UNNOTED) {
      if (this.copies?.size === MOST_NOTED_OBJECTS) this.copies.clear();
      (this.copies ??= new Map()).set(part, copy);
    }
    return copy;
  }

  private copyObject(object: object): object {
    const prototype = prototypeOf(object);
    const kind = builtInName(prototype) ?? lookalikeName(prototype);
    if (kind === 'Array' && Array.isArray(object)) return this.copyArray(object);
    if (kind === 'Date' && types.isDate(object)) return new Date(object.getTime());
    if (kind === 'Buffer' && types.isUint8Array(object)) return Buffer.from(object);
    if (kind === 'Uint8Array' && types.isUint8Array(object)) return object.slice();
    if (kind !== 'Object') return object;
    const copy = Object.create(prototype) as object;
    for (const name of Object.keys(object)) {
      defineData(copy, name, this.copy((object as Properties)[name]));
    }
    return copy;
  }

  private copyArray(array: unknown[]): unknown[] {
    const indices = sparseIndices(array);
    if (!indices) return array.map((item) => this.copy(item));
    const copy = padWithHoles([], array.length);
    for (const index of indices) copy[index] = this.copy(array[index]);
    return copy;
  }
}
