import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { CacheBuilder } from 'threadcache';
import { expect, test } from 'vitest';
import { MAX_TABLE_BYTES } from '../../src/codec/tape/shapes.js';
import { createValueCodec } from '../../src/codec/values/values.js';
import { audit } from '../support/audit.js';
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
  const append = (length, shape) => {
    rivalPacket ??= rival.encode({ theirs: 1 }).copy();
    view.append(length, shape);
  };
  const codec = createValueCodec({ shapes: { ...view, append } });
  expect(rival.decode(codec.encode({ mine: 2 }))).toEqual({ mine: 2 });
  expect(codec.decode(rivalPacket)).toEqual({ theirs: 1 });
  expect(table.list).toEqual(['["theirs"]', '["mine"]']);
});

test('dictionaries leave room for a real shape that comes among them', () => {
  const table = shapeTable();
  const codec = open(table);
  for (let i = 0; i < 20_000; i++) {
    for (let again = 0; again < 10; again++) codec.encode({ [`user${i}`]: i });
    if (i > 10_000 && i % 20 === 0) codec.encode({ real: i });
  }
  expect(table.list.length).toBeLessThan(1000);
  expect(table.list).toContain('["real"]');
});

test('a thousand shapes that recur all get a place', () => {
  const table = shapeTable();
  const codec = open(table);
  for (let round = 0; round < 400; round++) {
    for (let i = 0; i < 1000; i++) codec.encode({ id: 1, [`field${i}`]: i });
  }
  expect(table.list.length).toBe(1000);
});

test('the table stays within its bound, and a full one still works', () => {
  const table = shapeTable();
  const [writer, reader] = [open(table), open(table)];
  const records = Array.from({ length: 120 }, (_, i) => ({ ['名'.repeat(600) + i]: i }));
  for (const record of records.slice(0, 100)) table.list.push(JSON.stringify(Object.keys(record)));
  for (const record of records.slice(100, 110)) {
    for (let again = 0; again < 1100; again++) writer.encode(record);
  }
  expect(reader.decode(writer.encode(records))).toEqual(records);
  const usedBytes = Buffer.byteLength(table.list.join(''));
  expect(usedBytes).toBeGreaterThan(0.95 * MAX_TABLE_BYTES);
  expect(usedBytes).toBeLessThanOrEqual(MAX_TABLE_BYTES);
});

test('a table that runs out of memory early still works', () => {
  const table = shapeTable(1);
  const [writer, reader] = [open(table), open(table)];
  for (const value of [{ a: 1 }, { b: { a: 2, c: {} } }, { a: { d: 1 } }]) {
    expect(reader.decode(writer.encode(value))).toEqual(value);
  }
});

test('lists of names with the same hash are told apart', () => {
  const codec = open(shapeTable(0));
  const values = [{ ab: 1, c: 2 }, { a: 1, bc: 2 }, { abc: 1 }, { ab: 1, d: 2 }];
  const packets = values.map((value) => codec.encode(value).copy());
  // The hash follows the header, the object's tag and the mark of inline names.
  for (const packet of packets) packet.view().fill(7, 10, 14);
  expect(packets.map((packet) => codec.decode(packet))).toEqual(values);
});

test('threads that add shapes at once, and are killed as they do, leave all of it readable', async () => {
  const source = `
    const { parentPort, workerData: { handle, id, start } } = require('node:worker_threads');
    const cache = require('threadcache').attach(handle);
    Atomics.add(start, 0, 1);
    while (Atomics.load(start, 0) < 3);
    for (let i = 0; ; i++) {
      const n = i >> 2;
      cache.put([id, n % 2000], { ['all' + n]: id, own: { [id + ':' + n]: n } });
      if (i === 400) parentPort.postMessage('writing');
    }`;
  const cache = CacheBuilder.newBuilder().build();
  const start = new Int32Array(new SharedArrayBuffer(4));
  const writeUntilKilled = async (id) => {
    const workerData = { handle: cache.handle(), id, start };
    const worker = new Worker(source, { eval: true, workerData });
    await once(worker, 'message');
    await worker.terminate();
  };
  await Promise.all([0, 1, 2].map(writeUntilKilled));
  expect(cache.size()).toBeGreaterThanOrEqual(300);
  for (const [[id], value] of cache.asMap()) {
    const [n] = Object.values(value.own);
    expect(value).toEqual({ [`all${n}`]: id, own: { [`${id}:${n}`]: n } });
  }
  audit(cache);
});
