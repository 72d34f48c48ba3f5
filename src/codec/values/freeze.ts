import { builtInName, prototypeOf } from '../objects.js';
import { hasPrivateFields } from '../kinds/private-fields.js';

/**
 * Deeply freezes a freshly decoded value and returns true. If the value holds anything that
 * freezing cannot protect, freezes nothing and returns false.
 */
export function tryDeepFreeze(value: unknown): boolean {
  if (!isMutable(value)) return true;
  // A Set visits what is added during iteration, so it is the work list too.
  const objects = new Set([value]);
  for (const object of objects) {
    if (!keepsStateInProperties(object)) return false;
    for (const name of ownKeys(object)) {
      const property = Reflect.getOwnPropertyDescriptor(object, name)!;
      if (!('value' in property)) return false;
      if (isMutable(property.value)) objects.add(property.value);
    }
  }
  for (const object of objects) Object.freeze(object);
  return true;
}

/** Much faster than `Reflect.ownKeys`. */
function ownKeys(object: object): PropertyKey[] {
  const names = Object.getOwnPropertyNames(object);
  const symbols = Object.getOwnPropertySymbols(object);
  return symbols.length === 0 ? names : [...names, ...symbols];
}

function isMutable(value: unknown): value is object {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}

function keepsStateInProperties(object: object): boolean {
  let prototype = prototypeOf(object);
  if (prototype === Object.prototype) return true;
  if (hasPrivateFields(prototype)) return false;
  while (builtInName(prototype) === null) prototype = prototypeOf(prototype!);
  const builtIn = builtInName(prototype)!;
  return builtIn === 'Object' || builtIn === 'Array' || builtIn.endsWith('Error');
}
