import { brief } from '../support/brief.js';
import { CacheError } from '../support/errors.js';
import { builtInName } from './objects.js';
import type { Class, Classes, EncodedClass } from './types.js';

/** The fast paths take these without a look at the registry. */
const ALWAYS_BUILT_IN = new Set<unknown>(['Object', 'Array', 'Date', 'Uint8Array', 'Buffer']);

/** One entry of the `classes` option. */
export interface Registration {
  name: string;
  prototype: object;
  /** Present if instances are stored through `encode` and `decode`. */
  encoded: EncodedClass | undefined;
}

/** The `classes` option, indexed both ways. */
export class ClassRegistry {
  private static readonly none = new ClassRegistry({});

  /** Whether reading may run the user's code. */
  readonly hasDecoders: boolean;
  private readonly byName = new Map<string, Registration>();
  private readonly byPrototype = new Map<object | null, Registration>();

  private constructor(classes: Classes) {
    for (const [name, entry] of Object.entries(classes)) {
      const encoded = typeof entry === 'function' ? undefined : entry;
      const prototype = classIn(entry).prototype;
      const registration = { name, prototype, encoded };
      this.byName.set(name, registration);
      // A class under two names is written under the same one, whatever their order.
      const other = this.byPrototype.get(prototype);
      if (!other || name < other.name) this.byPrototype.set(prototype, registration);
    }
    this.hasDecoders = [...this.byName.values()].some(({ encoded }) => encoded);
  }

  static of(classes: Classes | undefined): ClassRegistry {
    return classes === undefined ? this.none : new ClassRegistry(classes);
  }

  /** The registration of exactly this prototype: a subclass needs its own. */
  find(prototype: object | null): Registration | undefined {
    return this.byPrototype.get(prototype);
  }

  /** The prototype for an instance that was stored property by property. */
  prototypeNamed(name: string): object {
    const { prototype, encoded } = this.named(name);
    if (encoded) throw registeredDifferently(name, 'without');
    return prototype;
  }

  /** The decoder for an instance that was stored through `encode`. */
  decoderNamed(name: string): EncodedClass {
    const { encoded } = this.named(name);
    if (!encoded) throw registeredDifferently(name, 'with');
    return encoded;
  }

  private named(name: string): Registration {
    const registration = this.byName.get(name);
    if (registration) return registration;
    throw new CacheError(
      'CONFIG_MISMATCH',
      `The entry holds an instance of the class ${brief(name)}, which this thread has not registered. Add it to classes() on the builder, or to the classes option of attach().`,
    );
  }
}

/** Throws `INVALID_OPTION` unless `classes` is a well-formed `classes` option. */
export function checkClasses(classes: unknown): void {
  if (typeof classes !== 'object' || classes === null || Symbol.iterator in classes) {
    throw invalidOption(`takes classes by name, such as { User }, not ${brief(classes)}`);
  }
  for (const [name, entry] of Object.entries(classes)) {
    if (!isClass(entry) && !isEncodedClass(entry)) {
      throw invalidOption(
        `has ${brief(entry)} under ${brief(name)}. Give a class, or { class, encode, decode }`,
      );
    }
    const prototype = classIn(entry).prototype;
    if (ALWAYS_BUILT_IN.has(builtInName(prototype))) {
      throw invalidOption(
        `cannot change how ${builtInName(prototype)} is stored. Remove ${brief(name)}: it needs no registration`,
      );
    }
  }
}

function classIn(entry: Class | EncodedClass): Class {
  return typeof entry === 'function' ? entry : entry.class;
}

function isClass(value: unknown): value is Class {
  return typeof value === 'function' && typeof value.prototype === 'object' && !!value.prototype;
}

function isEncodedClass(value: unknown): value is EncodedClass {
  const entry = value as Partial<EncodedClass> | null | undefined;
  return (
    isClass(entry?.class) &&
    typeof entry.encode === 'function' &&
    typeof entry.decode === 'function'
  );
}

function invalidOption(problem: string): CacheError {
  return new CacheError('INVALID_OPTION', `classes ${problem}.`);
}

function registeredDifferently(name: string, how: 'with' | 'without'): CacheError {
  return new CacheError(
    'CONFIG_MISMATCH',
    `The class ${brief(name)} was registered ${how} encode and decode where this entry was written. Register it the same way in every thread.`,
  );
}
