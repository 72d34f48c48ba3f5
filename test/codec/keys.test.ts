import { runInNewContext } from 'node:vm';
import FakeTimers from '@sinonjs/fake-timers';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { copyKey } from '../../src/codec/keys/key-copy.js';
import { createKeyCodec } from '../../src/codec/keys/keys.js';
import {
  anyKey,
  failureOf,
  isSameKey,
  lookalikeKey,
  nested,
  respell,
  SEED,
} from './arbitraries.js';
import { classes, Money, User } from './fixtures.js';

const codec = createKeyCodec(classes);
const hex = (key) => codec.encode(key).view().toString('hex');

describe('equality', () => {
  test('keys have equal bytes exactly when they are structurally equal', () => {
    const keys = fc.sample(lookalikeKey, { seed: SEED, numRuns: 500 });
    keys.push(...fc.sample(anyKey, { seed: SEED, numRuns: 200 }));
    keys.push(...keys.map(respell));
    const bytes = keys.map(hex);
    const wrong = keys.flatMap((a, i) =>
      keys.filter((b, j) => (bytes[i] === bytes[j]) !== isSameKey(a, b)).map((b) => [a, b]),
    );
    expect(wrong).toEqual([]);
  });

  test('any key decodes to an equal one, from a packet that is padded with zeros', () => {
    fc.assert(
      fc.property(anyKey, (key) => {
        const packet = codec.encode(key);
        const { slab, start, length } = packet;
        const padding = slab.bytes.subarray(start + length, start + 4 * packet.wordCount());
        expect([packet.tag, length > 0, padding.some(Boolean)]).toEqual([0, true, false]);
        expect(isSameKey(codec.decode(packet), key)).toBe(true);
      }),
      { seed: SEED, numRuns: 2000 },
    );
  });

  test('names are in code unit order, however many there are', () => {
    const names = ['', '10', '9', 'B', 'a', 'ab', 'é', '\ud83d\ude00', '\ufb00', '\uffff'];
    for (let count = 2; count <= names.length; count++) {
      const sorted = names.slice(-count);
      const bytes = hex(Object.fromEntries(sorted.map((name, i) => [name, 0x70 + i]).reverse()));
      const values = [...bytes.matchAll(/04(7.)000000/g)].map(([, value]) => parseInt(value, 16));
      expect(values).toEqual(sorted.map((_, i) => 0x70 + i));
    }
  });

  test('a part that occurs twice is the same as two equal parts', () => {
    const part = () => ({ text: 'x'.repeat(300) });
    const shared = part();
    expect(hex([[shared], shared, [[shared]]])).toBe(hex([[part()], part(), [[part()]]]));
  });

  test('every NaN is one key', () => {
    const [otherNaN] = new Float64Array(Uint32Array.of(5, 0xfff80000).buffer);
    expect(hex(otherNaN)).toBe(hex(NaN));
  });

  test("another realm's objects, and those with no prototype, are plain", () => {
    const foreign = runInNewContext('({ a: [new Date(1), new Uint8Array(2)] })');
    const key = { a: [new Date(1), new Uint8Array(2)] };
    expect(hex(foreign)).toBe(hex(key));
    expect(hex(Object.assign(Object.create(null), key))).toBe(hex(key));
  });

  test("a parser's empty prototype and a fake Date are what they look like, in a copy too", () => {
    const clock = FakeTimers.install({ toFake: ['Date'], now: 5 });
    const key = Object.assign(Object.create(Object.create(null)), { q: 'tea', at: new Date() });
    const copy = copyKey(key);
    clock.uninstall();
    const expected = hex({ q: 'tea', at: new Date(5) });
    expect(hex(key)).toBe(expected);
    key.q = key.at.setTime(6);
    expect(hex(copy)).toBe(expected);
  });

  test('a getter may encode other keys, and an object keeps its packet', () => {
    const packet = codec.encode({
      a: 'first',
      get b() {
        return hex(['inner']).length;
      },
    });
    const expected = hex({ a: 'first', b: hex(['inner']).length });
    hex('x');
    expect(packet.view().toString('hex')).toBe(expected);
  });
});

describe('large keys', () => {
  const bytesOf = (key) => codec.encode(key).view();

  test('a sparse array is one with undefined in its holes, and keeps its holes', () => {
    const sparse = Object.assign(new Array(2 ** 20 + 9), { 3: 'a', 70_000: [1], 70_001: null });
    const decoded = codec.decode(codec.encode(sparse));
    for (const same of [[...sparse], copyKey(sparse), decoded]) {
      expect(bytesOf(same).equals(bytesOf(sparse))).toBe(true);
    }
    expect(Object.keys(decoded)).toEqual(['3', '70000', '70001']);
    expect(failureOf(() => codec.encode(Object.assign(sparse, { page: 1 }))).code).toBe(
      'INVALID_KEY',
    );
  });

  test('parts that occur many times are written out, and are shared in a copy', () => {
    let [key, bytes] = [[], Buffer.of(10, 0)];
    for (let i = 0; i < 19; i++) {
      key = [key, [key]];
      bytes = Buffer.concat([Buffer.of(10, 2), bytes, Buffer.of(10, 1), bytes]);
    }
    for (const same of [key, copyKey(key), codec.decode(codec.encode(key))]) {
      expect(bytesOf(same).subarray(0, -1).equals(bytes)).toBe(true);
      expect(same[0][0] === same[1][0][0]).toBe(true);
    }
  });

  test('long parts that differ only at their ends stay apart', () => {
    const key = Array.from({ length: 3000 }, (_, i) => ['é€'.repeat(100), 2n ** 70n, i % 5]);
    expect(codec.decode(codec.encode(key))).toEqual(key);
  });

  test('a cycle is found at any depth', () => {
    const inner = [];
    inner.push(
      nested(30, (v) => [v]),
      [inner],
    );
    let key = inner;
    for (let i = 0; i < 40; i++) key = [key];
    expect(failureOf(() => codec.encode(key)).message).toContain('refers back');
  });
});

// Remote tiers hold entries under these bytes. A failure here means a broken release.
test.each([
  ['', '01'],
  ['café', '636166e901'],
  ['a'.repeat(70), `${'61'.repeat(70)}01`],
  ['€\ud800', 'ac2000d802'],
  [-2, 'feffffff03'],
  [1.5, '000000000000f83f04'],
  [NaN, '05000000000000f87f05'],
  [true, '0305'],
  [-255n, '07062d666605'],
  [new Date(2), '08000000000000004005'],
  [Uint8Array.of(1, 2), '0902010205'],
  [[undefined, null, false, 7, '€'], '0a0500010204070000000603ac2005'],
  [{ b: 'x', a: 1.5 }, '0b02026105000000000000f83f026206027805'],
  [new Money(1), '0c0a4d6f6e6579040100000005'],
])('the bytes of %o never change', (key, bytes) => {
  expect(hex(key)).toBe(bytes);
});

describe('refusals', () => {
  const cycle = { list: [] };
  cycle.list.push(cycle);
  const transferred = new Uint8Array(1);
  structuredClone(transferred, { transfer: [transferred.buffer] });

  test.each([
    [undefined, 'key is undefined'],
    [null, 'key is null'],
    [Symbol('s'), 'key is a symbol'],
    [{ a: [0, () => {}] }, 'key.a[1] is a function'],
    [{ 'a b': new Map() }, "key['a b'] is an instance of Map"],
    [[new User('Ada')], 'classes({ User: { class: User, encode, decode } })'],
    [new Int8Array(1), 'an instance of Int8Array'],
    [{ where: { [Symbol('gt')]: 1 } }, 'key.where has the property Symbol(gt)'],
    [Object.assign([1], { page: 2 }), 'key.page is a named property'],
    [Object.create({ inherited: 1 }), 'is not a plain object'],
    [[transferred], 'key[0] has lost its bytes'],
    [cycle, 'key.list[0] refers back'],
  ])('example %# is INVALID_KEY', (key, message) => {
    expect(failureOf(() => codec.encode(key))).toMatchObject({
      code: 'INVALID_KEY',
      message: expect.stringContaining(message),
    });
  });

  test.each([(v) => [v], (v) => ({ v })])('1,000 levels of %s work, and no more', (wrap) => {
    expect(hex(codec.decode(codec.encode(nested(1000, wrap))))).toBe(hex(nested(1000, wrap)));
    expect(failureOf(() => codec.encode(nested(1001, wrap))).code).toBe('LIMIT_EXCEEDED');
  });

  test('an oversized key is LIMIT_EXCEEDED', () => {
    for (const key of [
      'x'.repeat(2 ** 28),
      new Uint8Array(2 ** 28),
      new Array(2 ** 30),
      nested(40, (v) => [v, v]),
    ]) {
      expect(failureOf(() => codec.encode(key)).code).toBe('LIMIT_EXCEEDED');
    }
  });

  test('decoding needs the class', () => {
    const error = failureOf(() => createKeyCodec(undefined).decode(codec.encode(new Money(1))));
    expect(error).toMatchObject({
      code: 'CONFIG_MISMATCH',
      message: expect.stringContaining('Money'),
    });
  });
});
