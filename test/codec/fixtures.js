// Plain JavaScript, so that worker threads can import it too.
import { types } from 'node:util';

export class User {
  constructor(name) {
    this.name = name;
  }

  greet() {
    return `Hello, ${this.name}`;
  }
}

export class Money {
  #cents;

  constructor(cents) {
    this.#cents = cents;
  }

  get cents() {
    return this.#cents;
  }
}

export class Tally extends Map {}

export class NotFound extends Error {}

export const classes = {
  User,
  Tally,
  NotFound,
  Money: { class: Money, encode: (money) => money.cents, decode: (cents) => new Money(cents) },
};

/**
 * Everything observable about a value, as text: classes, the order and visibility of properties,
 * holes, -0, and which parts are the same object. It shares no code with the codecs.
 */
export function portrait(root) {
  const numbers = new Map();
  const draw = (value) => {
    if (typeof value === 'string') return JSON.stringify(value);
    if (typeof value !== 'object' || value === null) {
      return `${typeof value} ${Object.is(value, -0) ? '-0' : String(value)}`;
    }
    if (numbers.has(value)) return `@${numbers.get(value)}`;
    numbers.set(value, numbers.size);
    const name = Object.getPrototypeOf(value)?.constructor.name;
    if (ArrayBuffer.isView(value)) {
      return `${name}<${Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('hex')}>`;
    }
    const inside = [];
    if (types.isArrayBuffer(value))
      inside.push(Buffer.from(value).toString('hex'), value.maxByteLength);
    if (types.isMap(value) || types.isSet(value)) inside.push([...value]);
    if (types.isDate(value) || types.isBoxedPrimitive(value)) inside.push(value.valueOf());
    if (types.isRegExp(value)) inside.push(value.source, value.flags);
    if (types.isNativeError(value) || value instanceof Error)
      inside.push(value.name, value.message);
    if (value instanceof Money) inside.push(value.cents);
    const visible = Object.keys(value);
    const hidden = Object.getOwnPropertyNames(value).filter((key) => !visible.includes(key));
    const properties = (keys) => keys.map((key) => `${JSON.stringify(key)}: ${draw(value[key])}`);
    return `${name}(${inside.map(draw)}){${properties(visible)}|${properties(hidden.sort())}}`;
  };
  return draw(root);
}

/** A shape table in private memory. */
export function shapeTable(capacity = Infinity) {
  const list = [];
  const view = () => ({
    length: () => list.length,
    readFrom: (from) => list.slice(from),
    append(expected, shape) {
      if (expected === list.length && list.length < capacity) list.push(shape);
    },
  });
  return { list, view };
}

export const jsonCodec = {
  encode: (value) => Buffer.from(JSON.stringify(value)),
  decode: (bytes) => JSON.parse(new TextDecoder().decode(bytes)),
};
