import { once } from 'node:events';
import { createServer } from 'node:http';
import { finished } from 'node:stream/promises';
import { Worker } from 'node:worker_threads';
import { AbstractCache, CacheBuilder } from 'threadcache';
import { undiciStore } from 'threadcache/undici';
import { Agent, interceptors, request } from 'undici';
import { expect, onTestFinished, test, vi } from 'vitest';
import { expectFailure } from '../support/failure.js';

const builder = CacheBuilder.newBuilder().maximumBytes('16MB');

/** A server that answers with `respond`, and a client that caches it. */
async function setUp(respond, { cache = builder.build(), ...options } = {}) {
  const seen = [];
  const server = createServer((req, res) => {
    seen.push(req);
    res.setHeader('cache-control', 'public, max-age=100');
    respond(req, res, seen.length);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${server.address().port}/a?b`;
  const store = undiciStore(cache, options);
  const dispatcher = new Agent().compose(interceptors.cache({ store }));
  onTestFinished(async () => {
    await dispatcher.destroy();
    server.close().closeAllConnections();
  });
  const open = (init) => request(url, { dispatcher, ...init });
  return { cache, url, seen, open, text: async (init) => (await open(init)).body.text() };
}

function inThread(cache, url) {
  const workerData = { handle: cache.handle(), url };
  const worker = new Worker(new URL('undici-thread.js', import.meta.url), { workerData });
  onTestFinished(() => worker.terminate());
  return worker;
}

test('a response that one thread fetched serves another', async () => {
  const { cache, url, text, seen } = await setUp((_, res, n) => res.end(`answer ${n}`));
  expect(await once(inThread(cache, url), 'message')).toEqual(['answer 1']);
  expect(await text()).toBe('answer 1');
  expect(seen).toHaveLength(1);
});

test('Vary keeps variants apart, and an unsafe method removes them all', async () => {
  const { cache, text } = await setUp((req, res, n) =>
    res.setHeader('vary', 'Accept-Language, X-A').end(`${req.headers['accept-language']} ${n}`),
  );
  const inLanguage = (language) => text({ headers: { 'accept-language': language } });
  const all = async () => [await inLanguage('fr'), await inLanguage('de'), await text()];
  expect(await all()).toEqual(['fr 1', 'de 2', 'undefined 3']);
  expect(await all()).toEqual(['fr 1', 'de 2', 'undefined 3']);
  await text({ method: 'POST' });
  expect(cache.size()).toBe(0);
  expect(await all()).toEqual(['fr 5', 'de 6', 'undefined 7']);
});

test('a response that begins to vary replaces the one that did not', async () => {
  const { text } = await setUp((_, res, n) => {
    if (n > 1) res.setHeader('vary', 'x-user');
    res.end(`answer ${n}`);
  });
  await text();
  expect(await text({ headers: { 'x-user': 'a', 'cache-control': 'no-cache' } })).toBe('answer 2');
  expect(await text({ headers: { 'x-user': 'b' } })).toBe('answer 3');
  expect(await text({ headers: { 'x-user': 'a' } })).toBe('answer 2');
});

test('a response that does not vary is one entry, and replaces those that did', async () => {
  const { cache, text } = await setUp((_, res, n) => {
    if (n === 1) res.setHeader('vary', 'x-user');
    res.end(`answer ${n}`);
  });
  await text();
  expect(await text({ headers: { 'cache-control': 'no-cache' } })).toBe('answer 2');
  expect([await text({ headers: { 'x-user': 'b' } }), cache.size()]).toEqual(['answer 2', 1]);
});

test('a body that was still coming when its URL was changed is not kept', async () => {
  let slow;
  const { open, text } = await setUp((_, res, n) =>
    n === 1 ? (slow = res).write('old') : res.end('new'),
  );
  const { body } = await open();
  await text({ method: 'PUT' });
  slow.end();
  expect([await body.text(), await text()]).toEqual(['old', 'new']);
});

test('a stale response is revalidated, and is gone at deleteAt', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => vi.useRealTimers());
  const { text, seen } = await setUp((req, res, n) => {
    res.sendDate = false;
    if (req.headers['if-none-match']) res.writeHead(304, { etag: '"v"' }).end();
    else res.setHeader('etag', '"v"').end(`answer ${n}`);
  });
  await text();
  vi.setSystemTime(Date.now() + 101_000);
  expect(await text()).toBe('answer 1');
  expect(seen[1].headers['if-none-match']).toBe('"v"');
  vi.setSystemTime(Date.now() + 7 * 86_400_000);
  expect(await text()).toBe('answer 3');
});

test.each([
  ['with a length', { 'content-length': '10' }],
  ['in chunks', {}],
])('a body %s that is cut off is never served', async (_, headers) => {
  let response;
  const { cache, open, text } = await setUp((_, res, n) => {
    response = res.writeHead(200, headers);
    if (n === 1) res.write('01234');
    else res.end('0123456789');
  });
  const { body } = await open();
  response.destroy();
  await expect(body.text()).rejects.toThrow();
  expect(cache.size()).toBe(0);
  expect(await text()).toBe('0123456789');
});

test('a thread that dies in the middle of a body leaves nothing', async () => {
  let onWritten;
  const written = new Promise((resolve) => (onWritten = resolve));
  const { cache, url, text } = await setUp((_, res, n) =>
    n === 1 ? res.write('half', onWritten) : res.end('whole'),
  );
  const worker = inThread(cache, url);
  await written;
  await worker.terminate();
  expect(await text()).toBe('whole');
});

test('a stream that is ended short of its Content-Length stores nothing', async () => {
  const store = undiciStore(builder.build());
  const key = { origin: 'http://a', method: 'GET', path: '/' };
  const head = { statusCode: 200, headers: { 'content-length': '4' }, deleteAt: Date.now() + 1e6 };
  await finished(store.createWriteStream(key, head).end('abc'));
  expect(store.get(key)).toBeUndefined();
  await finished(store.createWriteStream(key, head).end('abcd'));
  expect(store.get(key).body).toEqual([Buffer.from('abcd')]);
});

test.each([
  [100_000, 1],
  [100_001, 2],
])('with maxEntrySize 100,000, a body of %d bytes is fetched %d times', async (size, times) => {
  const respond = (_, res) => (res.write('x'.repeat(size - 1)), res.end('y'));
  const { text, seen } = await setUp(respond, { maxEntrySize: 100_000 });
  expect([(await text()).length, (await text()).length]).toEqual([size, size]);
  expect(seen).toHaveLength(times);
});

test('an empty body and a malformed Cache-Control are stored', async () => {
  const errors = [];
  const cache = builder
    .frozenValues()
    .onError((error) => errors.push(error))
    .build();
  const respond = (_, res) => res.setHeader('cache-control', 'max-age=100, min-fresh=x').end();
  const { text, seen } = await setUp(respond, { cache });
  expect([await text(), await text(), seen.length, errors]).toEqual(['', '', 1, []]);
});

test('what the cache refuses goes to onError, and the caller has its response', async () => {
  const errors = [];
  const cache = builder
    .expireAfterAccess('1h')
    .maximumWeight(10)
    .weigher(() => -1)
    .onError((error) => errors.push(error.code))
    .build();
  const { text } = await setUp((_, res) => res.end('answer'), { cache });
  expect(await text()).toBe('answer');
  expect(errors).toEqual(['INVALID_OPTION']);
});

test('bad arguments are refused', () => {
  expectFailure(() => undiciStore(new (class extends AbstractCache {})()), 'UNSUPPORTED');
  expectFailure(() => undiciStore(builder.weakKeys().build()), 'UNSUPPORTED', 'weakKeys');
  expectFailure(() => undiciStore(builder.refreshAfterWrite(1).build(String)), 'UNSUPPORTED');
  expectFailure(() => undiciStore(builder), 'INVALID_OPTION', 'a cache');
  expectFailure(
    () => undiciStore(builder.build(), { maxSize: 1 }),
    'INVALID_OPTION',
    'maxEntrySize',
  );
  expectFailure(() => undiciStore(builder.build(), { maxEntrySize: -1 }), 'INVALID_OPTION');
});
