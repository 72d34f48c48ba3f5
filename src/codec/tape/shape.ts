import { hashIndexes, hasScatteredIndexes, type Properties } from '../objects.js';
import { HeapBytes } from '../values/freeze.js';

/** Compiling takes as long as a few dozen reads, so it waits until a shape has had this many. */
const READS_BEFORE_COMPILING = 16;
/** V8 makes a hash table of an object with more, even from a literal. */
export const MOST_FAST_NAMES = 127;
/** V8 makes a literal of variables in one step. Each takes stack, at every level of nesting. */
const MOST_VARIABLES = 16;

/** Where the values of an object's properties come from, in order. */
export interface ValueSource {
  read(): unknown;
  /** The same as `read`, and quicker if the guess is right. */
  readLikelyString(): unknown;
  readLikelyNumber(): unknown;
}

type Builder = (source: ValueSource) => object;

/** False once Node has refused, as it does with --disallow-code-generation-from-strings. */
let canCompile = true;

/** The names of an object's properties in order, and the quickest way to make such an object. */
export class Shape {
  /** Makes a plain object of the next values. It replaces itself once the shape proves popular. */
  build: Builder = this.buildByName;
  /** Roughly the heap that such an object takes, with the headers of its strings and floats. */
  objectBytes: number;
  readonly isScattered: boolean;
  private reads = 0;

  /** `isKept` says that this shape serves more than one read. */
  constructor(
    readonly names: readonly string[],
    private readonly isKept: boolean,
  ) {
    this.isScattered = hasScatteredIndexes(names);
    this.objectBytes = HeapBytes.OBJECT + names.length * (HeapBytes.NAMED_SLOT + HeapBytes.STRING);
    if (names.length > 0) this.objectBytes += HeapBytes.TABLE;
  }

  /** With no prototype, no name is special, and V8 makes no hidden class for names it sees once. */
  private buildByName(source: ValueSource): object {
    const { names } = this;
    if (names.length === 0) return {};
    const object = Object.create(null) as Properties;
    if (this.isScattered) hashIndexes(object);
    for (let i = 0; i < names.length; i++) object[names[i]] = source.read();
    if (this.isKept && ++this.reads === READS_BEFORE_COMPILING) this.specialise(object);
    return Object.setPrototypeOf(object, Object.prototype) as object;
  }

  private specialise(sample: Properties): void {
    const { names } = this;
    if (names.length > MOST_FAST_NAMES) return;
    const literal = canCompile ? compile(names, sample) : undefined;
    if (literal) {
      this.build = literal;
      this.objectBytes = HeapBytes.OBJECT + names.length * (HeapBytes.SLOT + HeapBytes.STRING);
    } else if (!this.isScattered && !names.some((name) => name in Object.prototype)) {
      this.build = this.buildByAssignment;
    }
  }

  private buildByAssignment(source: ValueSource): object {
    const { names } = this;
    const object: Properties = {};
    for (let i = 0; i < names.length; i++) object[names[i]] = source.read();
    return object;
  }
}

/** Names enter the code only as JSON strings. In brackets, `__proto__` is a name like any other. */
function compile(names: readonly string[], sample: Properties): Builder | undefined {
  const reads = names.map((name) => `s.${methodFor(sample[name])}()`);
  const variables = reads.slice(0, MOST_VARIABLES).map((read, i) => `v${i}=${read}`);
  const properties = names.map((name, i) => {
    const text = JSON.stringify(name);
    return `${name === '__proto__' ? `[${text}]` : text}:${i < MOST_VARIABLES ? `v${i}` : reads[i]}`;
  });
  try {
    return new Function('s', `const ${variables.join()};return{${properties.join()}}`) as Builder;
  } catch (error) {
    // A full stack says nothing about the next attempt.
    if (!(error instanceof RangeError)) canCompile = false;
    return undefined;
  }
}

function methodFor(sample: unknown): keyof ValueSource {
  if (typeof sample === 'string') return 'readLikelyString';
  return typeof sample === 'number' ? 'readLikelyNumber' : 'read';
}
