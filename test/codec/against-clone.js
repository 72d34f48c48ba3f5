// Compares the tape with structuredClone on seeded values. It runs in a process of its own, so that
// Node's options can differ, and prints how many shapes were compiled.
import assert from 'node:assert';
import fc from 'fast-check';
import { createValueCodec } from '../../dist/codec/values/values.js';
import { portrait, shapeTable } from './fixtures.js';

const SEED = 20261222;
/** More than it takes for a shape to be compiled. */
const READS = 20;

let compiled = 0;
globalThis.Function = new Proxy(Function, {
  construct(target, args) {
    const made = new target(...args);
    compiled++;
    return made;
  },
});

const unit = fc.oneof(
  { weight: 12, arbitrary: fc.integer({ min: 0, max: 0xff }) },
  fc.integer({ min: 0x100, max: 0xffff }),
);
const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc
    .tuple(fc.array(unit), fc.constantFrom(1, 1, 8, 60, 300))
    .map(([units, times]) => String.fromCharCode(...units).repeat(times)),
);
const name = fc.oneof(
  fc.constantFrom('a', 'b', 'id', '__proto__', 'constructor', '0', '7', '4294967295', '-1', ''),
  fc.constantFrom('": process.exit(9), "', '\\', '\u2028', '\ud800', '${s}', '*/', 's'),
  fc.string({ unit: 'binary', maxLength: 3 }),
);
const number = fc.oneof(
  fc.integer({ min: -70, max: 70 }),
  fc.integer().map((parts) => parts / 1000),
  fc.double(),
  fc.constantFrom(-0, 2 ** 15, -(2 ** 15), -(2 ** 15) - 1, 2 ** 31, -(2 ** 31), 1e-4, -1e-4),
);
const leaf = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.integer(),
  fc.double(),
  fc.constantFrom(null, true),
);
const { value } = fc.letrec((tie) => {
  const children = fc.array(tie('value'), { maxLength: 5 });
  return {
    value: fc.oneof(
      { maxDepth: 3 },
      fc.oneof(text, number, fc.bigInt(), fc.date(), fc.constantFrom(null, undefined, true, false)),
      { weight: 3, arbitrary: fc.array(fc.tuple(name, tie('value'))).map(Object.fromEntries) },
      children,
      fc.array(number),
      fc
        .array(fc.tuple(fc.nat(), fc.oneof({ weight: 20, arbitrary: leaf }, tie('value'))), {
          minLength: 8,
        })
        .map(Object.fromEntries),
      fc.sparseArray(tie('value'), { maxLength: 9, maxNumElements: 2 }),
      children.map((members) => new Set(members)),
      children.map((items) => new Map(items.entries())),
      children.map((items) => [items, ...items.toReversed()]),
      children.map((items) => Object.assign(items, { [items.length]: { items } })),
      tie('value').map((child) =>
        Object.defineProperty({}, 'got', { enumerable: true, get: () => child }),
      ),
    ),
  };
});

for (const capacity of [Infinity, 0]) {
  const table = shapeTable(capacity);
  const [writer, reader] = [0, 1].map(() => createValueCodec({ shapes: table.view() }));
  fc.assert(
    fc.property(value, (part) => {
      const expected = portrait(structuredClone([part]));
      for (let i = 0; i < 3; i++) writer.encode([part]);
      const packet = writer.encode([part]);
      const copies = Array.from({ length: READS }, () => reader.decode(packet));
      for (const copy of [copies[0], copies.at(-1), reader.decodeFrozen(packet).value]) {
        assert.equal(portrait(copy), expected);
      }
    }),
    { seed: SEED, numRuns: Number(process.argv[2]) },
  );
}
console.log(compiled);
