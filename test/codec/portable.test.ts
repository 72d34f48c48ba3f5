import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createPortableCodec } from '../../src/codec/portable/portable-codec.js';
import { Packet } from '../../src/support/packet.js';
import { failureOf } from './arbitraries.js';
import { classes, Money, portrait, User } from './fixtures.js';

const codec = createPortableCodec({ classes });
const ring = [];
ring.push(ring);
const stackless = (error) => (delete error.stack, error);

// Remote tiers hold these bytes. A failure here means a broken release.
test.each([
  ['café', 0, '636166e9'],
  ['€', 1, 'e282ac'],
  ['\ud800', 2, '00d8'],
  [-2, 3, 'feffffff'],
  [-0, 4, '0000000000000080'],
  [null, 5, '00'],
  [false, 5, '01'],
  [true, 5, '02'],
  [Uint8Array.of(1), 6, '01'],
  [Buffer.of(1), 7, '01'],
  [{ a: [1, 'x', null, new Date(1000)] }, 10, '81a1619401a178c0d6ff00000001'],
  [-255n, 9, '07062d6666'],
  [ring, 9, '0b010800'],
  [[undefined, null, false, true, 300, -0, '€'], 9, '0b070001020304ac020500000000000000800603ac20'],
  [{ a: Object.assign(Object.create(null), { a: 1 }) }, 9, '090102610a0204010000'],
  [Object.assign(new Array(3), { 1: 1 }), 9, '0c03010231040100'],
  [new Map([[1, new Set([2])]]), 9, '0d0104010e0104020000'],
  [[new Date(2), /a/g, Object(true)], 9, '0b030f000000000000004000100261026700110300'],
  [new ArrayBuffer(1, { maxByteLength: 2 }), 9, '1300000000000000400100'],
  [Int8Array.of(-1), 9, '140112496e743841727261791201ff'],
  [stackless(new Error('m')), 9, '15010a4572726f72010e6d65737361676506026d0000'],
  [stackless(new DOMException('m', 'n')), 9, '16026d026e0000'],
  [new User(1), 9, '170108557365720901086e616d65040100'],
  [new Money(1), 9, '18010a4d6f6e65790401'],
])('example %# never changes', (value, tag, hex) => {
  const packet = codec.encode(value);
  expect([packet.tag, packet.view().toString('hex')]).toEqual([tag, hex]);
  expect(portrait(codec.decode(Packet.from(Buffer.from(hex, 'hex'), tag)))).toBe(portrait(value));
});

test('a cut or unknown packet is refused', () => {
  for (const value of [1, 1.5, true, { a: ['text'] }, new Map([['key', [1n]]])]) {
    const whole = codec.encode(value).copy();
    for (let length = 0; length < whole.length; length++) {
      const cut = Packet.from(whole.view().subarray(0, length), whole.tag);
      expect(failureOf(() => codec.decode(cut)).code).toBe('CONFIG_MISMATCH');
    }
  }
  for (const tag of [8, 11, 12, 15]) {
    expect(failureOf(() => codec.decode(Packet.from(Buffer.of(0), tag))).code).toBe(
      'CONFIG_MISMATCH',
    );
  }
});

test('what version 0.1.0 wrote reads the same, and is written the same', () => {
  const lines = readFileSync(new URL('values-0.1.0.jsonl', import.meta.url), 'utf8').trim();
  const records = lines.split('\n').map((line) => JSON.parse(line));
  expect(records.length).toBe(200);
  for (const { tag, base64, expected } of records) {
    const value = codec.decode(Packet.from(Buffer.from(base64, 'base64'), tag));
    expect(portrait(value)).toBe(expected);
    const packet = codec.encode(value);
    expect([packet.tag, packet.view().toString('base64')]).toEqual([tag, base64]);
  }
});

test("an application's msgpackr extensions change nothing", () => {
  const script = `
    import * as main from 'msgpackr';
    import * as pack from 'msgpackr/pack';
    import { createPortableCodec } from '${new URL('../../dist/codec/portable/portable-codec.js', import.meta.url)}';
    for (const { addExtension } of [main, pack]) {
      addExtension({ Class: Date, write: () => 'written' });
      addExtension({ type: 255, unpack: () => 'read' });
    }
    const codec = createPortableCodec({});
    const packet = codec.encode([new Date(1000)]);
    console.log(packet.view().toString('hex'), codec.decode(packet)[0].getTime());`;
  const options = { encoding: 'utf8', cwd: import.meta.dirname } as const;
  const output = execFileSync(process.execPath, ['--input-type=module', '-e', script], options);
  expect(output).toBe('91d6ff00000001 1000\n');
});

test('the main entry point does not load the portable formats', () => {
  const loaded = new Set([new URL('../../dist/index.js', import.meta.url).href]);
  const packages = [];
  for (const url of loaded) {
    for (const [, name] of readFileSync(new URL(url), 'utf8').matchAll(/^\w.* from '(.+)';$/gm)) {
      if (name.startsWith('.')) loaded.add(new URL(name, url).href);
      else packages.push(name);
    }
  }
  expect([...loaded].some((url) => url.endsWith('/tape-reader.js'))).toBe(true);
  expect([...loaded, ...packages].filter((name) => /codec\/portable|^msgpackr/.test(name))).toEqual(
    [],
  );
});
