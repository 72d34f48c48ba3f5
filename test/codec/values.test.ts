import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { createPortableCodec } from '../../src/codec/portable/portable-codec.js';
import { createValueCodec } from '../../src/codec/values/values.js';
import { CacheError } from '../../src/support/errors.js';
import { anyValue, failureOf, nested, SEED } from './arbitraries.js';
import { classes, Money, portrait, shapeTable, Tally, User } from './fixtures.js';

const table = shapeTable();

describe.each([
  ['a tape', (classes) => createValueCodec({ classes, shapes: table.view() })],
  ['no room for shapes', (classes) => createValueCodec({ classes, shapes: shapeTable(0).view() })],
  ['portable', (classes) => createPortableCodec({ classes })],
])('%s', (_, openWith) => {
  const open = () => openWith(classes);
  const writer = open();
  const reader = open();

  /** Wipes the packet after reading, to expose a value that still points into it. */
  function roundTrip(value) {
    const packet = writer.encode(value).copy();
    const copy = reader.decode(packet);
    packet.view().fill(0xaa);
    return copy;
  }

  test('any supported value comes back as it went in', () => {
    fc.assert(
      fc.property(anyValue, (value) => {
        expect(portrait(roundTrip(value))).toBe(portrait(value));
      }),
      { seed: SEED, numRuns: 1000 },
    );
  });

  const date = new Date(5);
  test.each([
    ['-0', -0],
    ['holes', Object.assign(new Array(5), { 1: 'x' })],
    ['as many holes as named properties', Object.assign(new Array(1), { x: 1 })],
    ['the longest array', new Array(2 ** 32 - 1)],
    ['a lone surrogate', 'a\ud800'],
    ['a byte-order mark', `\ufeff${'x'.repeat(200)}`],
    ['a __proto__ property', JSON.parse('{"__proto__": {"admin": true}}')],
    ['a __keys__ property', { __keys__: 1 }],
    ['a match', /(?<x>a)/.exec('a')],
    ['one Date twice', { created: date, updated: date }],
    ['a Date with a property', Object.assign(new Date(1), { zone: 'UTC' })],
    ['long text', { a: 'x'.repeat(2 ** 15 - 1), b: 'y' }],
    ['long wide text', { a: '€'.repeat(2 ** 15 - 2), b: 'y' }],
    ['a resizable buffer', new ArrayBuffer(2, { maxByteLength: 9 })],
    ['an AggregateError', new AggregateError([new TypeError('a')], 'all')],
    ['a CacheError', new CacheError('CLOSED', 'closed')],
    ['a system error', failureOf(() => readFileSync(new URL('missing', import.meta.url)))],
  ])('%s, alone and inside other data', (_, value) => {
    for (const whole of [value, { value }, [{ value }]]) {
      expect(portrait(roundTrip(whole))).toBe(portrait(whole));
    }
  });

  test("Node's own errors keep their class and code", () => {
    const copy = roundTrip(failureOf(() => Buffer.alloc('x')));
    expect(copy).toBeInstanceOf(TypeError);
    expect(copy.code).toBe('ERR_INVALID_ARG_TYPE');
  });

  test("another realm's data comes back as this one's", () => {
    const source = '({ a: [new Date(1), new Map([[1, /x/]]), new Uint8Array(2)] })';
    const expected = { a: [new Date(1), new Map([[1, /x/]]), new Uint8Array(2)] };
    expect(roundTrip(runInNewContext(source))).toStrictEqual(expected);
  });

  test('views of a whole buffer still share it, and a partial view brings nothing else', () => {
    const buffer = new ArrayBuffer(8);
    const [bytes, view, part] = roundTrip([
      new Uint8Array(buffer),
      new DataView(buffer),
      Buffer.from('ab'),
    ]);
    expect(bytes.buffer).toBe(view.buffer);
    expect(part.buffer.byteLength).toBe(2);
    expect(roundTrip(Buffer.from('ab')).buffer.byteLength).toBe(2);
  });

  test('bytes that were transferred away are refused, not stored as empty', () => {
    const buffer = new ArrayBuffer(4);
    const values = [buffer, new Uint8Array(buffer), new DataView(buffer)];
    structuredClone(buffer, { transfer: [buffer] });
    for (const value of values)
      expect(failureOf(() => roundTrip(value)).message).toContain('transfer');
  });

  test('a dictionary of 70,000 names', () => {
    const value = Object.fromEntries(Array.from({ length: 70_000 }, (_, i) => [`k${i}`, i]));
    expect(JSON.stringify(roundTrip(value))).toBe(JSON.stringify(value));
  });

  test('getters, encode and decode may use the codec', () => {
    const meddle = () =>
      [{ a: 'other', b: 1 }, [{ c: 'other' }], new Set('other'), 'other'].forEach(roundTrip);
    for (const b of [1, [1], new Set([1])]) {
      const value = {
        a: 'mine',
        get b() {
          return (meddle(), b);
        },
        c: 'too',
      };
      expect(roundTrip(value)).toEqual({ a: 'mine', b, c: 'too' });
    }
    const encode = (money) => (meddle(), money.cents);
    const decode = (cents) => (meddle(), new Money(cents));
    const codec = openWith({ Money: { class: Money, encode, decode } });
    const scratch = codec.encode([new Money(1), 'after']);
    expect(portrait(codec.decode(scratch))).toBe(portrait([new Money(1), 'after']));
  });

  test('a getter that changes its answer cannot slip past the checks', () => {
    let reads = 0;
    expect(
      roundTrip([
        {
          get a() {
            return reads++ === 0 ? 1 : () => {};
          },
        },
      ]),
    ).toEqual([{ a: 1 }]);
  });

  test.each([
    [undefined, 'value is undefined. Store null'],
    [() => {}, 'value is a function'],
    [{ users: [{ save() {} }] }, 'value.users[0].save is a function'],
    [{ toJSON: () => 1 }, 'value.toJSON is a function'],
    [new Map([['k', Symbol()]]), "value.get('k') is a symbol"],
    [{ a: Promise.resolve() }, 'value.a is a promise. Await it'],
    [{ a: 1, [Symbol('tag')]: 1 }, 'value has the property Symbol(tag)'],
    [[new URL('http://localhost/')], 'value[0] is an instance of URL'],
    [new (class Admin extends User {})(), 'Add classes({ Admin })'],
    [new (class Index extends Map {})(), 'Add classes({ Index })'],
    [new (class Oops extends Error {})(), 'Add classes({ Oops })'],
    [new WeakMap(), 'WeakMap, whose state cannot be copied'],
    [new SharedArrayBuffer(1), 'SharedArrayBuffer, whose state cannot be copied'],
    [Object.create(Map.prototype), 'Map, whose state cannot be copied'],
    [[1].values(), 'is not a plain object'],
    [Object.create({ inherited: 1 }), 'is not a plain object'],
  ])('refusal %# names the path and the remedy', (value, message) => {
    expect(failureOf(() => writer.encode(value))).toMatchObject({
      code: 'INVALID_VALUE',
      message: expect.stringContaining(message),
    });
  });

  test.each([
    (v) => [v],
    (v) => ({ v }),
    (v) => new Tally([[0, v]]),
    (v) => new Set([v]),
    (v) => new User(v),
    (v) => new Money(v),
    (v) => new Error('', { cause: v }),
  ])('1,000 levels of %s work, and no more', (wrap) => {
    const portable = createPortableCodec({ classes });
    const bytes = (value) => portable.encode(value).view().toString('hex');
    const deep = nested(1000, wrap);
    expect(bytes(roundTrip(deep))).toBe(bytes(deep));
    expect(failureOf(() => writer.encode(wrap(deep))).code).toBe('LIMIT_EXCEEDED');
  });

  test('an oversized value is LIMIT_EXCEEDED', () => {
    const bytes = new Uint8Array(2 ** 28 + 1);
    for (const value of [bytes, { bytes }, 'x'.repeat(2 ** 28 + 1), ['x'.repeat(2 ** 28 + 1)]]) {
      expect(failureOf(() => writer.encode(value)).code).toBe('LIMIT_EXCEEDED');
    }
  });
});

test('the deepest key and value fit in two thirds of the stack', () => {
  const dist = new URL('../../dist/codec/', import.meta.url);
  const script = `
    import { structurallyEqual } from '${dist}values/equality.js';
    import { createKeyCodec } from '${dist}keys/keys.js';
    import { createValueCodec } from '${dist}values/values.js';
    import { createPortableCodec } from '${dist}portable/portable-codec.js';
    import { shapeTable } from '${new URL('fixtures.js', import.meta.url)}';
    const keys = createKeyCodec();
    const [values, portable] = [createValueCodec({ shapes: shapeTable().view() }), createPortableCodec({})];
    const deep = (wrap, leaf) => Array.from({ length: 1000 }).reduce((v) => wrap(v), leaf);
    const plain = [(v) => [v], (v) => ({ v })];
    for (const wrap of plain) keys.decode(keys.encode(deep(wrap, 1)));
    for (const wrap of [...plain, (v) => new Map([[0, v]]), (cause) => new Error('', { cause })]) {
      const value = deep(wrap, 1);
      const copy = values.decode(values.encode(portable.decode(portable.encode(value))));
      console.log(structurallyEqual(copy, value), structurallyEqual(copy, deep(wrap, 2)));
    }`;
  const args = ['--stack-size=656', '--input-type=module', '--eval', script];
  expect(execFileSync(process.execPath, args, { encoding: 'utf8' })).toBe('true false\n'.repeat(4));
});

describe("a user's codec", () => {
  test('gets bytes of its own', () => {
    const codec = createValueCodec({ codec: { encode: (v) => v, decode: (bytes) => bytes } });
    const first = codec.decode(codec.encode(Uint8Array.of(1, 2)));
    codec.encode(Uint8Array.of(3, 4));
    expect([...new Uint8Array(first.buffer)]).toEqual([1, 2]);
  });

  test('must return bytes, and a value', () => {
    const codec = createValueCodec({ codec: { encode: (v) => v, decode: () => undefined } });
    expect(failureOf(() => codec.encode('text')).message).toContain("encode returned 'text'");
    expect(failureOf(() => codec.encode(undefined)).code).toBe('INVALID_VALUE');
    expect(failureOf(() => codec.decode(codec.encode(Buffer.of(1)))).code).toBe('INVALID_VALUE');
    const builtIn = createPortableCodec({}).encode('text');
    expect(failureOf(() => codec.decode(builtIn)).code).toBe('CONFIG_MISMATCH');
  });
});
