/** The classes that need no registration, and which kind each is stored as. */
import { types } from 'node:util';
import { CacheError } from '../../support/errors.js';
import { ERRORS, Kind, VIEWS } from './kinds.js';
import { builtInName, classOf, isDense, prototypeOf } from '../objects.js';

const BOXES = new Set(['Boolean', 'Number', 'String', 'BigInt']);

/** Undefined if the class cannot be stored, or if `object` has only its prototype. */
export function kindOf(known: string, object: object): number | undefined {
  if (known === 'Object') return prototypeOf(object) === null ? Kind.NullPrototype : Kind.Object;
  if (known === 'Array' && Array.isArray(object))
    return isDense(object) ? Kind.Array : Kind.SparseArray;
  if (known === 'Map' && types.isMap(object)) return Kind.Map;
  if (known === 'Set' && types.isSet(object)) return Kind.Set;
  if (known === 'Date' && types.isDate(object)) return Kind.Date;
  if (known === 'RegExp' && types.isRegExp(object)) return Kind.RegExp;
  if (BOXES.has(known) && types.isBoxedPrimitive(object)) return Kind.Boxed;
  if (VIEWS.has(known) && ArrayBuffer.isView(object)) return Kind.View;
  if (known === 'ArrayBuffer' && types.isArrayBuffer(object)) {
    return (object as ArrayBuffer).resizable ? Kind.ResizableArrayBuffer : Kind.ArrayBuffer;
  }
  if (known === 'DOMException') return Kind.DOMException;
  return ERRORS.has(known) ? Kind.Error : undefined;
}

export function isErrorClass(known: string): boolean {
  return known === 'DOMException' || ERRORS.has(known);
}

/** The closest class up the chain that needs no registration. */
export function nearestKnownClass(prototype: object | null): string {
  return knownClass(prototype) ?? nearestKnownClass(prototypeOf(prototype!));
}

/** The name of the class with this prototype, if it is built in or this package's own. */
export function knownClass(prototype: object | null): string | null {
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

export function isNodeError(object: object | null): boolean {
  if (object === null) return false;
  const symbols = Object.getOwnPropertySymbols(object);
  return symbols.some((s) => s.description === 'kIsNodeError') || isNodeError(prototypeOf(object));
}
