import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { createPortableCodec } from '../../src/codec/portable/portable-codec.js';
import { deepFreeze } from '../../src/codec/values/freeze.js';
import { createValueCodec } from '../../src/codec/values/values.js';
import { anyValue, nested, SEED } from './arbitraries.js';
import { classes, jsonCodec, Money, portrait, shapeTable, Tally, User } from './fixtures.js';

const tapeCodec = (options) => createValueCodec({ ...options, shapes: shapeTable().view() });
const frozenCopy = (codec, value) => codec.decodeFrozen(codec.encode(value));

/** Every object that the properties of `root` lead to. */
function objectsIn(root) {
  const objects = new Set([root]);
  for (const object of objects) {
    if (Object(object) !== object || ArrayBuffer.isView(object)) objects.delete(object);
    else for (const name of Object.getOwnPropertyNames(object)) objects.add(object[name]);
  }
  return [...objects];
}

describe.each([
  ['a tape', tapeCodec],
  ['portable', createPortableCodec],
])('%s', (_, open) => {
  const codec = open({ classes });

  test('any value is frozen throughout or not at all, and is otherwise the same', () => {
    fc.assert(
      fc.property(anyValue, (original) => {
        const { value, isFrozen } = frozenCopy(codec, original);
        expect(portrait(value)).toBe(portrait(original));
        expect(objectsIn(value).filter((part) => Object.isFrozen(part) !== isFrozen)).toEqual([]);
      }),
      { seed: SEED, numRuns: 300 },
    );
  });

  test('plain data, holes, instances, errors and cycles are frozen', () => {
    const error = new Error('e', { cause: { code: 1 } });
    const value = { list: [new User({ first: 'Ada' })], error, holes: new Array(2 ** 32 - 1) };
    value.self = value;
    expect(frozenCopy(codec, value).isFrozen).toBe(true);
  });

  test.each([
    new Map(),
    new Tally(),
    new Set(),
    new Date(),
    /a/g,
    Buffer.alloc(0),
    new ArrayBuffer(1),
    new Money(1),
  ])('nothing is frozen around %o', (part) => {
    const { value, isFrozen } = frozenCopy(codec, { before: {}, inner: [part] });
    expect([isFrozen, ...[value, value.before].map(Object.isFrozen)]).not.toContain(true);
  });

  test("what a class's decode returns stays the program's own", () => {
    const ada = new User({ first: 'Ada' });
    const interning = open({
      classes: { User: { class: User, encode: () => 1, decode: () => ada } },
    });
    const { value, isFrozen } = frozenCopy(interning, { owner: ada });
    expect(value.owner).toBe(ada);
    expect([isFrozen, Object.isFrozen(ada), Object.isFrozen(ada.name)]).not.toContain(true);
  });
});

test.each([
  new Money(1),
  new URL('http://localhost/'),
  {
    get now() {
      return Date.now();
    },
  },
  { run() {} },
])('nothing is frozen around %o from a codec', (part) => {
  const value = { before: {}, inner: [part] };
  expect(deepFreeze(value).isFrozen).toBe(false);
  expect([value, value.before, value.inner].some(Object.isFrozen)).toBe(false);
});

test("a codec's value may be of any depth", () => {
  expect(deepFreeze(nested(50_000, (v) => [v])).isFrozen).toBe(true);
});

const many = (make) => Array.from({ length: 20_000 }, (_, i) => make(i));

describe.each([
  ['a tape', tapeCodec({})],
  ['a codec', tapeCodec({ codec: jsonCodec })],
])('the size of what %s makes', (_, codec) => {
  test.each([
    ['rows', many((id) => ({ id, name: `a name of some length ${id}`, score: id / 7, tags: [] }))],
    ['floats', many((i) => [i / 7, i / 9])],
    ['a dictionary', Object.fromEntries(many((i) => [`name${i}`, `текст ${i}`]))],
  ])('is near the heap that %s take', (_, original) => {
    const usedBytes = () => (gc(), process.memoryUsage().heapUsed);
    const packet = codec.encode(original).copy();
    codec.decodeFrozen(packet);
    const before = usedBytes();
    const copies = [1, 2, 3].map(() => codec.decodeFrozen(packet));
    const copyBytes = (usedBytes() - before) / copies.length;
    expect(copies[0].heapBytes / copyBytes).toBeGreaterThan(0.8);
    expect(copies[0].heapBytes / copyBytes).toBeLessThan(5);
  });
});

test('a large value that fits in the heap as a copy can be read with frozenValues()', () => {
  const script = `
    import { CacheBuilder } from 'threadcache';
    const codec = { encode: (v) => Buffer.from(JSON.stringify(v)), decode: (b) => JSON.parse(b) };
    for (const [item, length] of [[1, 1e6], [0.5, 2.5e6]]) {
      for (const builder of [CacheBuilder.newBuilder(), CacheBuilder.newBuilder().codec(codec)]) {
        const cache = builder.frozenValues().build();
        cache.put('k', JSON.parse('[' + (item + ',').repeat(length - 1) + item + ']'));
        console.log(Object.isFrozen(cache.getIfPresent('k')));
        await cache.close();
      }
    }`;
  const args = ['--max-old-space-size=80', '--input-type=module', '--eval', script];
  const output = execFileSync(process.execPath, args, { encoding: 'utf8' });
  expect(output).toBe('true\ntrue\nfalse\nfalse\n');
});
