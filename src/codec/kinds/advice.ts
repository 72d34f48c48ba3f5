/** What to tell a program whose instance is refused. */
import { types } from 'node:util';
import type { ClassRegistry } from '../classes.js';
import { builtInName, className, isObject, lookalikeName, prototypeOf } from '../objects.js';
import { encodedClassAdvice, isImportable } from '../refusals.js';
import { knownClass } from './known-classes.js';
import { hasPrivateFields } from './private-fields.js';

/** `problem` continues a sentence that starts with the instance's path. */
export function instanceRefusal(
  instance: object,
  classes: ClassRegistry,
): { problem: string; remedy: string } {
  if (types.isPromise(instance)) return { problem: 'is a promise', remedy: 'Await it first' };
  const name = className(instance);
  const withEncode = encodedClassAdvice(name);
  if (!name) {
    const remedy = `Copy its data into one, or register its class as ${withEncode}`;
    return { problem: 'is not a plain object', remedy };
  }
  const prototype = prototypeOf(instance);
  let reason = 'which is not registered';
  let remedy = `Register it as ${withEncode}, or store plain data`;
  if (hasPrivateFields(prototype)) reason = 'which has #private fields';
  else if (builtInName(prototype) !== null || classes.find(prototype)) {
    reason = 'whose state cannot be copied';
  } else if (isImportable(name) && seemsToBeData(instance, classes)) {
    remedy = `Add classes({ ${name} }) to the builder if its properties are all its state, or else ${withEncode}, or store plain data`;
  }
  return { problem: `is an instance of ${name}, ${reason}`, remedy };
}

/** For a refused part of an instance that is stored property by property. */
export function holderAdvice(holder: object): string {
  const name = className(holder);
  return `Or register the ${name ?? 'instance'} that holds it as ${encodedClassAdvice(name)}`;
}

/** Whether registering the class alone would get past the instance's own properties. */
function seemsToBeData(instance: object, classes: ClassRegistry): boolean {
  if (ArrayBuffer.isView(instance) || Array.isArray(instance)) return true;
  return Reflect.ownKeys(instance).every((name) => {
    const { value, enumerable } = Reflect.getOwnPropertyDescriptor(instance, name) ?? {};
    if (!enumerable) return true;
    if ([typeof name, typeof value].includes('symbol') || typeof value === 'function') return false;
    if (!isObject(value)) return true;
    const prototype = prototypeOf(value);
    if (prototype === prototypeOf(instance)) return true;
    return !!(knownClass(prototype) ?? classes.find(prototype) ?? lookalikeName(prototype));
  });
}
