/**
 * Values are compared as they are stored: first as bytes, which settles most equal pairs, and then,
 * for order not to matter, as copies in which each encoded instance is its class and its data.
 *
 * Node's deep equality tries each object of one Set against those of the other, which is quadratic.
 * Here every part of both copies gets a number that stands for its content, children first, so
 * equal parts get equal numbers and a Set is the sorted numbers of its members.
 */
import { types } from 'node:util';
import type { Packet } from '../../support/packet.js';
import { ClassRegistry } from '../classes.js';
import { isDense, isError, isObject, type Properties, prototypeOf } from '../objects.js';
import { TapeReader } from '../tape/tape-reader.js';
import { TapeWriter } from '../tape/tape-writer.js';
import type { Classes, ValueOptions } from '../types.js';

/** V8 hashes a string of over 16,383 characters by its length alone. */
const LONGEST_MAP_KEY = 16_000;
/** What an error is compared by, besides its enumerable properties. Its stack is not. */
const ERROR_PARTS = ['name', 'message', 'cause', 'errors'];

/** Whether two values have the same structure, whatever the order of properties and members. */
export function structurallyEqual<V>(
  a: V,
  b: V,
  { classes, codec }: ValueOptions<V> = {},
): boolean {
  if (Object.is(a, b)) return true;
  if (!isObject(a) || !isObject(b)) return false;
  // The first is copied, since a codec may return the same buffer every time.
  if (codec && Buffer.from(codec.encode(a)).equals(codec.encode(b))) return true;
  const first = tryEncode(a, classes);
  const second = first && tryEncode(b, classes);
  if (!first || !second) return false;
  if (first.view().equals(second.view())) return true;
  const revealing = ClassRegistry.of(classes && withRevealingDecoders(classes));
  const reveal = (packet: Packet): object =>
    new TapeReader(packet, revealing, undefined, false).read() as object;
  return new Comparison().areEqual(reveal(first), reveal(second));
}

/** An object of either copy. */
interface Part {
  /** Stands for what is known of its content so far. */
  number: number;
  /** Its class, and the state that is not in its children. */
  label: string;
  /** In an order that equal objects share: the number of a primitive, or a part. */
  ordered: (number | Part)[];
  /** The members of a Set, or the keys and values of a Map by turns. */
  members: (number | Part)[];
  isMap: boolean;
  /** Whether `number` is final: it is not while the part is being walked, or if it reaches a cycle. */
  isSettled: boolean;
}

/** What a `Part` is made from. The properties with these `names` are not in `ordered` yet. */
interface Contents {
  label: string;
  ordered: unknown[];
  members: unknown[];
  names: string[];
}

class Comparison {
  private readonly numbers = new Map<unknown, number>();
  private readonly parts = new Map<object, Part>();
  private readonly unsettled: Part[] = [];

  areEqual(a: object, b: object): boolean {
    const first = this.walk(a) as Part;
    const second = this.walk(b) as Part;
    if (first.isSettled || second.isSettled) return first.number === second.number;
    // Parts that reach a cycle start alike. Each round tells more of them apart, or is the last.
    for (let kinds = 1; first.number === second.number;) {
      const round = new Map<unknown, number>();
      const numbers = this.unsettled.map((part) => -1 - numberText(signatureOf(part), round));
      this.unsettled.forEach((part, i) => (part.number = numbers[i]));
      const kindsBefore = kinds;
      kinds = new Set(numbers).size;
      if (kinds === kindsBefore) break;
    }
    return first.number === second.number;
  }

  private walk(value: unknown): number | Part {
    if (!isObject(value)) return this.numberOf(value);
    let part = this.parts.get(value);
    if (part) return part;
    const { label, ordered, members, names } = this.takeApart(value);
    const isMap = types.isMap(value);
    part = { number: -1, label, ordered: [], members: [], isMap, isSettled: false };
    this.parts.set(value, part);
    // In the order of the tape, which is the only one whose depth has a limit.
    for (let i = 0; i < members.length; i++) part.members.push(this.walk(members[i]));
    for (let i = 0; i < ordered.length; i++) part.ordered.push(this.walk(ordered[i]));
    const properties = value as Properties;
    for (const name of names) if (isObject(properties[name])) this.walk(properties[name]);
    for (const name of names.sort())
      part.ordered.push(this.numberOf(name), this.walk(properties[name]));
    part.isSettled = part.ordered.every(isSettled) && part.members.every(isSettled);
    if (part.isSettled) part.number = numberText(`{${signatureOf(part)}`, this.numbers);
    else this.unsettled.push(part);
    return part;
  }

  private takeApart(object: object): Contents {
    const label = String(numberIn(this.numbers, prototypeOf(object)));
    if (Array.isArray(object) && isDense(object)) {
      return { label: `${label} items`, ordered: object, members: [], names: [] };
    }
    const names = ArrayBuffer.isView(object) ? [] : Object.keys(object);
    let members: unknown[] = [];
    if (types.isSet(object)) members = [...Set.prototype.values.call(object)];
    else if (types.isMap(object)) members = [...Map.prototype.entries.call(object)].flat();
    return { label, ordered: stateOf(object), members, names };
  }

  private numberOf(primitive: unknown): number {
    if (typeof primitive === 'string') return numberText(`"${primitive}`, this.numbers);
    if (typeof primitive === 'bigint')
      return numberText(`n${primitive.toString(16)}`, this.numbers);
    return numberIn(this.numbers, Object.is(primitive, -0) ? '-0' : primitive);
  }
}

/** What an object holds outside its enumerable properties and its members. */
function stateOf(object: object): unknown[] {
  if (prototypeOf(object) === Object.prototype) return [];
  if (Array.isArray(object)) return [object.length];
  if (types.isDate(object)) return [Date.prototype.getTime.call(object)];
  if (types.isRegExp(object)) return [object.source, object.flags];
  if (types.isBoxedPrimitive(object)) return [object.valueOf()];
  if (types.isArrayBuffer(object)) return [Buffer.from(object).toString('latin1')];
  if (ArrayBuffer.isView(object)) return [object.buffer];
  return isError(object) ? ERROR_PARTS.map((name) => (object as Properties)[name]) : [];
}

function signatureOf({ number, label, ordered, members, isMap }: Part): string {
  const texts: string[] = [];
  for (let i = 0; i < members.length; i++) {
    const text = String(currentNumber(members[i]));
    texts.push(isMap ? `${text}:${currentNumber(members[++i])}` : text);
  }
  return `${number} ${label} ${ordered.map(currentNumber).join()} ${texts.sort().join()}`;
}

function currentNumber(child: number | Part): number {
  return typeof child === 'number' ? child : child.number;
}

function isSettled(child: number | Part): boolean {
  return typeof child === 'number' || child.isSettled;
}

function numberIn(numbers: Map<unknown, number>, key: unknown): number {
  let number = numbers.get(key);
  if (number === undefined) numbers.set(key, (number = numbers.size));
  return number;
}

/** A long text is numbered by the numbers of its pieces. */
function numberText(text: string, numbers: Map<unknown, number>): number {
  if (text.length <= LONGEST_MAP_KEY) return numberIn(numbers, text);
  const pieces: number[] = [];
  for (let at = 0; at < text.length; at += LONGEST_MAP_KEY) {
    pieces.push(numberIn(numbers, text.slice(at, at + LONGEST_MAP_KEY)));
  }
  return numberText(`+${pieces.join()}`, numbers);
}

function tryEncode(value: unknown, classes: Classes | undefined): Packet | undefined {
  try {
    return new TapeWriter(ClassRegistry.of(classes)).encode(value).copy();
  } catch {
    return undefined; // Only a codec can have stored it, and that has had its say.
  }
}

function withRevealingDecoders(classes: Classes): Classes {
  const entries = Object.entries(classes).map(([name, entry]) => {
    if (typeof entry === 'function') return [name, entry];
    return [name, { class: entry.class, decode: (data: unknown) => [entry.class, data] }];
  });
  return Object.fromEntries(entries) as Classes;
}
