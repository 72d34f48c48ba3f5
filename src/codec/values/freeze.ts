/** Freezes a value that is already decoded, which takes a walk. The tape freezes as it reads. */
import { builtInName, isDense, prototypeOf } from '../objects.js';
import { hasPrivateFields } from '../kinds/private-fields.js';
import type { Decoded } from '../types.js';

/** What V8 takes on a 64-bit machine, erring high. */
export const HeapBytes = {
  /** An object or an array, without its slots. */
  OBJECT: 56,
  SLOT: 8,
  /** A hash table with nothing in it. */
  TABLE: 192,
  /** A property of an object that V8 keeps as a hash table, with the header of its name. */
  NAMED_SLOT: 96,
  /** A string, without its characters. */
  STRING: 32,
  /** A number that is not a small integer. */
  FLOAT: 16,
} as const;

/** The walk's own list stays under about 100 MiB. A larger value is left as a plain copy. */
const MOST_WALKED_OBJECTS = 2 ** 21;
/** Freezing an array boxes its floats, which triples its size. */
const FLOATS_BOXED_UNCHECKED = 2 ** 16;
/** The engine counts its young generation as available, up to this much, though nothing stays there. */
const MOST_YOUNG_BYTES = 192 * 2 ** 20;

export function unfrozen<V>(value: V): Decoded<V> {
  return { value, isFrozen: false, heapBytes: 0 };
}

/** Whether the heap can well spare the boxes that freezing gives to this many floats. */
export function canBoxFloats(count: number): boolean {
  if (count <= FLOATS_BOXED_UNCHECKED) return true;
  const available = process.getBuiltinModule('node:v8').getHeapStatistics().total_available_size;
  const roomBytes = Math.max(available - MOST_YOUNG_BYTES, available / 4);
  return count * (HeapBytes.FLOAT + HeapBytes.SLOT) < roomBytes / 2;
}

/** Freezes all of a freshly decoded value, or none if it holds what freezing cannot protect. */
export function deepFreeze<V>(value: V): Decoded<V> {
  if (!isMutable(value)) return { value, isFrozen: true, heapBytes: primitiveBytes(value) };
  // A Set visits what is added during iteration, so it is the work list too.
  const objects = new Set<object>([value]);
  let heapBytes = 0;
  let floatCount = 0;
  for (const object of objects) {
    const children = keepsStateInProperties(object) ? childrenOf(object) : undefined;
    if (!children) return unfrozen(value);
    const slotBytes = Array.isArray(object) ? HeapBytes.SLOT : HeapBytes.NAMED_SLOT;
    heapBytes += HeapBytes.OBJECT + slotBytes * children.length;
    for (let i = 0; i < children.length; i++) {
      const child = children[i];
      if (!isMutable(child)) heapBytes += primitiveBytes(child);
      else if (objects.add(child).size > MOST_WALKED_OBJECTS) return unfrozen(value);
      if (typeof child === 'number' && (child | 0) !== child) floatCount++;
    }
  }
  if (!canBoxFloats(floatCount)) return unfrozen(value);
  for (const object of objects) Object.freeze(object);
  return { value, isFrozen: true, heapBytes };
}

export function primitiveBytes(value: unknown): number {
  if (typeof value === 'string') return HeapBytes.STRING + 2 * value.length;
  if (typeof value === 'bigint') return HeapBytes.STRING + value.toString(16).length;
  return typeof value === 'number' && (value | 0) !== value ? HeapBytes.FLOAT : 0;
}

/** The values of all own properties, unless one has a getter. Items need no names made for them. */
function childrenOf(object: object): readonly unknown[] | undefined {
  const symbols = Object.getOwnPropertySymbols(object);
  if (Array.isArray(object) && symbols.length === 0 && isDense(object)) return object;
  const children: unknown[] = [];
  for (const name of [...Object.getOwnPropertyNames(object), ...symbols]) {
    const property = Reflect.getOwnPropertyDescriptor(object, name)!;
    if (!('value' in property)) return undefined;
    children.push(property.value);
  }
  return children;
}

function isMutable(value: unknown): value is object {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}

function keepsStateInProperties(object: object): boolean {
  let prototype = prototypeOf(object);
  if (prototype === Object.prototype || prototype === Array.prototype) return true;
  if (hasPrivateFields(prototype)) return false;
  while (builtInName(prototype) === null) prototype = prototypeOf(prototype!);
  const builtIn = builtInName(prototype)!;
  return builtIn === 'Object' || builtIn === 'Array' || builtIn.endsWith('Error');
}
