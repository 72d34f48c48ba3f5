import { types } from 'node:util';
import { builtInName, defineData, isObject, type Properties, prototypeOf } from '../objects.js';

/**
 * A copy of a valid key that later changes to the original do not reach. Unlike a decoded key, it
 * keeps the order of properties and the kind of bytes. An instance of a class is not copied, since
 * its `encode` may leave out what a loader needs.
 */
export function copyKey<K>(key: K): K {
  return isObject(key) ? (copyObject(key) as K) : key;
}

function copyObject(object: object): object {
  const prototype = prototypeOf(object);
  const builtIn = builtInName(prototype);
  if (builtIn === 'Array' && Array.isArray(object)) return object.map(copyKey);
  if (builtIn === 'Date' && types.isDate(object)) return new Date(object.getTime());
  if (builtIn === 'Buffer' && types.isUint8Array(object)) return Buffer.from(object);
  if (builtIn === 'Uint8Array' && types.isUint8Array(object)) return object.slice();
  if (builtIn !== 'Object') return object;
  const copy = Object.create(prototype) as object;
  for (const name of Object.keys(object)) {
    defineData(copy, name, copyKey((object as Properties)[name]));
  }
  return copy;
}
