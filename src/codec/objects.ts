/** What the codecs need to know about any object: its class, and its properties as data. */
import { types } from 'node:util';

export type Properties = Record<string, unknown>;

const NATIVE_CODE = /\{\s*\[native code\]\s*\}\s*$/;

/** Built-in classes that are written in JavaScript. */
const SCRIPTED_BUILT_INS = new Set(['Buffer', 'DOMException']);

const builtInNames = new WeakMap<object, string | null>();

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

export function prototypeOf(object: object): object | null {
  return Object.getPrototypeOf(object) as object | null;
}

/** The class whose prototype this is, if any. */
export function classOf(prototype: object): { name: string } | undefined {
  const owner: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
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

/** The name of an object's class, for an error message. */
export function className(object: object): string | undefined {
  const prototype = prototypeOf(object);
  return (prototype && classOf(prototype)?.name) || undefined;
}

/** The first enumerable property whose name is a symbol, which no other thread could name. */
export function symbolProperty(object: object): symbol | undefined {
  for (const symbol of Object.getOwnPropertySymbols(object)) {
    if (Object.prototype.propertyIsEnumerable.call(object, symbol)) return symbol;
  }
  return undefined;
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

/** Whether an array has every item and no other enumerable property. */
export function isDense(array: readonly unknown[]): boolean {
  for (let i = 0; i < array.length; i++) if (!(i in array)) return false;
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
