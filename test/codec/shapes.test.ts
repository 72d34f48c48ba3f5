import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { MAX_SHAPES } from '../../src/codec/tape/shapes.js';
import { createValueCodec } from '../../src/codec/values/values.js';
import { shapeTable } from './fixtures.js';

const open = (table) => createValueCodec({ shapes: table.view() });

test('names are stored once, in the table', () => {
  const table = shapeTable();
  const codec = open(table);
  for (const value of [{ firstName: 'Ada' }, [{ firstName: 'Ada', born: { year: 1815 } }]]) {
    expect(codec.encode(value).view().includes('firstName')).toBe(false);
  }
  expect(table.list).toEqual(['["firstName"]', '["firstName","born"]', '["year"]']);
});

test('two threads that add shapes at the same moment agree', () => {
  const table = shapeTable();
  const rival = open(table);
  const view = table.view();
  let rivalPacket;
  const append = (length, shapes) => {
    rivalPacket ??= rival.encode({ theirs: 1 }).copy();
    return view.append(length, shapes);
  };
  const codec = createValueCodec({ shapes: { readFrom: view.readFrom, append } });
  expect(rival.decode(codec.encode({ mine: 2 }))).toEqual({ mine: 2 });
  expect(codec.decode(rivalPacket)).toEqual({ theirs: 1 });
  expect(table.list).toEqual(['["theirs"]', '["mine"]']);
});

test('dictionaries leave room for a real shape that comes among them', () => {
  const table = shapeTable();
  const codec = open(table);
  for (let i = 0; i < 5000; i++) {
    for (let again = 0; again < 3; again++) codec.encode({ [`user${i}`]: i });
    if (i > 2500 && i % 20 === 0) codec.encode({ real: i });
  }
  expect(table.list.length).toBeLessThan(30);
  expect(table.list).toContain('["real"]');
});

test('every place in the table can be read back, and a full table still works', () => {
  const table = shapeTable();
  for (let i = 0; i < MAX_SHAPES - 1; i++) table.list.push(JSON.stringify([`name${i}`]));
  const [writer, reader] = [open(table), open(table)];
  for (let i = 0; i < MAX_SHAPES + 3; i++) {
    const record = { [`name${i}`]: i };
    if (i >= MAX_SHAPES - 1) for (let again = 0; again < MAX_SHAPES; again++) writer.encode(record);
    for (const value of [record, [record, { ...record }]]) {
      expect(reader.decode(writer.encode(value))).toEqual(value);
    }
  }
  expect(table.list.length).toBe(MAX_SHAPES);
});

test('a table that runs out of memory early still works', () => {
  const table = shapeTable(1);
  const [writer, reader] = [open(table), open(table)];
  for (const value of [{ a: 1 }, { b: { a: 2, c: {} } }, { a: { d: 1 } }]) {
    expect(reader.decode(writer.encode(value))).toEqual(value);
  }
});

test.each([[[]], [['--disallow-code-generation-from-strings']]])(
  'names stay text in a shape that is read often, with Node options %j',
  (options) => {
    const script = `
      import assert from 'node:assert';
      import { createValueCodec } from '${new URL('../../dist/codec/values/values.js', import.meta.url)}';
      import { shapeTable } from '${new URL('fixtures.js', import.meta.url)}';
      const codec = createValueCodec({ shapes: shapeTable().view() });
      for (let i = 0; i < 200; i++) {
        const record = { '": process.exit(9), "': i, '\\\\': 'é' + i, '\\u2028': i / 3, '': null, at: new Date(i) };
        assert.deepStrictEqual(codec.decode(codec.encode(record)), record);
        assert.deepStrictEqual(codec.decode(codec.encode([record])), [record]);
      }
      console.log('same');`;
    const args = [...options, '--input-type=module', '--eval', script];
    expect(execFileSync(process.execPath, args, { encoding: 'utf8' })).toBe('same\n');
  },
);
