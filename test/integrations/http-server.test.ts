import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { products } from '../../examples/http-server/products.js';
import { startServer } from '../../examples/http-server/server.js';

const folder = mkdtempSync(join(tmpdir(), 'threadcache-'));
const snapshot = join(folder, 'products.snapshot');
let server = await startServer({ snapshot });
afterAll(() => server.close().finally(() => rmSync(folder, { recursive: true })));

async function request(id, method = 'GET') {
  const response = await fetch(`${server.url}/products/${id}`, { method });
  expect(response.status).toBe(200);
  return response.json();
}

/** Asks for `id` from every thread at once, and returns the one query that all answers came from. */
async function queryIdOf(id) {
  const answers = await Promise.all(Array.from({ length: 12 }, () => request(id)));
  expect(new Set(answers.map(({ threadId }) => threadId)).size).toBe(3);
  const [queryId, ...others] = new Set(answers.map(({ product }) => product.queryId));
  expect(others).toEqual([]);
  return queryId;
}

test('concurrent requests on all threads cause one load per key', async () => {
  const ids = Array.from({ length: 100 }, (_, i) => `p${i % 10}`);
  const answers = await Promise.all(ids.map((id) => request(id)));
  expect(answers.map(({ product }) => product.id)).toEqual(ids);
  expect(new Set(answers.map(({ threadId }) => threadId)).size).toBe(3);
  expect(new Set(answers.map(({ product }) => product.queryId)).size).toBe(10);

  const metrics = await (await fetch(`${server.url}/metrics`)).text();
  expect(metrics).toContain('cache_load_total{cache="products",result="success"} 10\n');
  expect(metrics).toContain('cache_size{cache="products"} 10\n');
});

test("every thread sees one thread's invalidation", async () => {
  const before = await queryIdOf('changing');
  await request('changing', 'DELETE');
  expect(await queryIdOf('changing')).not.toBe(before);
});

test('service goes on when a thread is terminated among its loads, and entries stay', async () => {
  const kept = await queryIdOf('kept');
  const missesBefore = products.stats().missCount;
  const ids = Array.from({ length: 30 }, (_, i) => `fresh${i % 10}`);
  const answers = Promise.all(ids.map((id) => request(id)));
  await expect
    .poll(() => products.stats().missCount - missesBefore, { interval: 1, timeout: 30_000 })
    .toBeGreaterThan(9);
  await [...server.workers][0].terminate();

  expect((await answers).map(({ product }) => product.id)).toEqual(ids);
  expect(await queryIdOf('kept')).toBe(kept);
});

test("a restart keeps the entries, and a brand's tag still finds its products alone", async () => {
  const before = [await queryIdOf('bolt-1'), await queryIdOf('nut-1')];
  await server.close();
  products.invalidateAll();
  server = await startServer({ snapshot });
  await fetch(`${server.url}/brands/bolt`, { method: 'DELETE' });
  expect(await queryIdOf('bolt-1')).not.toBe(before[0]);
  expect(await queryIdOf('nut-1')).toBe(before[1]);
});
