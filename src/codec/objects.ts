/** What the codecs need to know about any object: its class, and its properties as data. */
import { isDeepStrictEqual, types } from 'node:util';

export type Properties = Record<string, unknown>;

const NATIVE_CODE = /\{\s*\[native code\]\s*\}\s*$/;

/** Built-in classes that are written in JavaScript. */
const SCRIPTED_BUILT_INS = new Set(['Buffer', 'DOMException']);

const LONGEST_LISTED_ARRAY = 2 ** 16;
const LONGEST_LOOKALIKE_CHAIN = 4;
/** Up to this many holes take less room than a hash table does. */
const MOST_STORED_HOLES = 32;
/** V8 moves an object's items to a hash table when an index leaps by more than 1,024. */
const INDEX_LEAP = 2048;
const FAR_INDEX = 2 ** 30;

const builtInNames = new WeakMap<object, string | null>();

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

export function prototypeOf(object: object): object | null {
  return Object.getPrototypeOf(object) as object | null;
}

/** The class whose prototype this is, if any. */
export function classOf(prototype: object): { name: string } | undefined {
  return constructorIn(prototype, prototype);
}

function constructorIn(holder: object, prototype: object): { name: string } | undefined {
  const owner: unknown = Object.getOwnPropertyDescriptor(holder, 'constructor')?.value;
  return typeof owner === 'function' && owner.prototype === prototype ? owner : undefined;
}

/**
 * The name of the built-in class whose prototype this is, or null. It goes by name, because a
 * `vm` context (a Jest test, say) has built-in classes of its own.
 */
export function builtInName(prototype: object | null): string | null {
  if (prototype === null || prototype === Object.prototype) return 'Object';
  if (prototype === Array.prototype) return 'Array';
  let name = builtInNames.get(prototype);
  if (name === undefined) {
    const owner = classOf(prototype);
    name = owner && isBuiltIn(owner) ? owner.name : null;
    builtInNames.set(prototype, name);
  }
  return name;
}

function isBuiltIn(owner: { name: string }): boolean {
  if (SCRIPTED_BUILT_INS.has(owner.name)) return Reflect.get(globalThis, owner.name) === owner;
  return NATIVE_CODE.test(Function.prototype.toString.call(owner));
}

/**
 * The built-in class that objects with this prototype pass for, though it is not that class's own,
 * or null. Ask after `builtInName` and after the registered classes, which come first.
 */
export function lookalikeName(prototype: object | null): 'Object' | 'Date' | null {
  if (prototype === null) return null;
  if (addsNothing(prototype)) return 'Object';
  return isFakeDate(prototype) ? 'Date' : null;
}

/** Parsers of queries, paths and cookies give their results an empty prototype, for speed. */
function addsNothing(prototype: object): boolean {
  let link: object | null = prototype;
  for (let links = 0; links < LONGEST_LOOKALIKE_CHAIN; links++) {
    if (Reflect.ownKeys(link!).length > 0) return false;
    link = prototypeOf(link!);
    if (builtInName(link) === 'Object') return true;
  }
  return false;
}

/** Fake timers put a subclass with no members of its own in the place of `Date`. */
function isFakeDate(prototype: object): boolean {
  let link = prototype;
  for (let links = 0; links < LONGEST_LOOKALIKE_CHAIN; links++) {
    const owner: { name: string; isFake?: unknown } | undefined = classOf(link);
    const posesAsDate =
      link === Date.prototype ||
      (owner && (owner.name === 'Date' || Object.hasOwn(owner, 'isFake')));
    const parent = prototypeOf(link);
    if (!posesAsDate || parent === null || Reflect.ownKeys(link).length > 1) return false;
    if (builtInName(parent) === 'Date') return true;
    link = parent;
  }
  return false;
}

/** Whether this is an error of any realm. A `DOMException` is no native error on Node 20. */
export function isError(object: object): boolean {
  if (types.isNativeError(object)) return true;
  for (let link = prototypeOf(object); link !== null; link = prototypeOf(link)) {
    if (builtInName(link) === 'Error') return true;
  }
  return false;
}

/** The name of an object's class, for an error message. */
export function className(object: object): string | undefined {
  const prototype = prototypeOf(object);
  if (prototype === null) return undefined;
  // Some libraries replace their class's prototype, and give each instance the constructor.
  return (classOf(prototype) ?? constructorIn(object, prototype))?.name || undefined;
}

/** The first enumerable property whose name is a symbol, which no other thread could name. */
export function symbolProperty(object: object): symbol | undefined {
  const symbols = Object.getOwnPropertySymbols(object);
  return symbols.length === 0 ? undefined : firstEnumerable(object, symbols);
}

function firstEnumerable(object: object, symbols: symbol[]): symbol | undefined {
  return symbols.find((symbol) => Object.prototype.propertyIsEnumerable.call(object, symbol));
}

/** Adds an own property without running a setter, so that `__proto__` is only a name. */
export function defineData(object: object, name: string, value: unknown, enumerable = true): void {
  if (enumerable && !(name in object)) (object as Properties)[name] = value;
  else
    Object.defineProperty(object, name, { value, enumerable, writable: true, configurable: true });
}

export function isIndex(name: string): boolean {
  const first = name.charCodeAt(0);
  return first >= 48 && first <= 57 && String(Number(name) >>> 0) === name && name !== '4294967295';
}

/** Whether most places below the last index among these names are holes. Indexes come first. */
export function hasScatteredIndexes(names: readonly string[]): boolean {
  let count = 0;
  while (count < names.length && isIndex(names[count])) count++;
  return count > 0 && Number(names[count - 1]) > MOST_STORED_HOLES + 8 * count;
}

/** Makes V8 keep an object's indexes in a hash table. Otherwise `{ 900: 1 }` takes 11 KB. */
export function hashIndexes(object: object): void {
  if (Array.isArray(object) || Object.hasOwn(object, FAR_INDEX)) return;
  defineData(object, String(FAR_INDEX), undefined);
  Reflect.deleteProperty(object, FAR_INDEX);
}

/** Adds holes that take no memory. To set the length alone would allocate up to 32 million. */
export function padWithHoles(array: unknown[], length: number): unknown[] {
  if (length - array.length > MOST_STORED_HOLES) {
    const index = Math.max(length - 1, array.length + INDEX_LEAP);
    array[index] = undefined;
    Reflect.deleteProperty(array, index);
  }
  array.length = length;
  return array;
}

/** Whether an array has every item and no other enumerable property. */
export function isDense(array: readonly unknown[]): boolean {
  if (array.length === 0) return Object.keys(array).length === 0; // V8 has a quick way for this.
  for (let i = 0; i < array.length; i++) if (!(i in array)) return false;
  // Listing the values of a long array would box every float, which can exhaust the heap.
  if (array.length > LONGEST_LISTED_ARRAY && isDeepStrictEqual(array, [...array])) return true;
  return Object.values(array).length === array.length;
}

/** Whether this is a Date and nothing more. */
export function isBareDate(value: unknown): value is Date {
  return (
    value instanceof Date &&
    prototypeOf(value) === Date.prototype &&
    types.isDate(value) &&
    Reflect.ownKeys(value).length === 0
  );
}

/** Whether this memory was transferred to another thread. Node 20 has no `detached` to ask. */
export function isDetached(buffer: ArrayBufferLike): boolean {
  if (buffer.byteLength > 0) return false;
  try {
    new Uint8Array(buffer);
    return false;
  } catch {
    return true;
  }
}
