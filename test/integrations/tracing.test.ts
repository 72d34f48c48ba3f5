import { tracingChannel } from 'node:diagnostics_channel';
import { inspect } from 'node:util';
import { CacheBuilder } from 'threadcache';
import { describe, expect, onTestFinished, test } from 'vitest';

const builder = CacheBuilder.newBuilder();

describe('the threadcache:load channel', () => {
  function listen() {
    const events = [];
    const names = ['start', 'end', 'asyncStart', 'asyncEnd', 'error'];
    const handlers = Object.fromEntries(
      names.map((name) => [name, (trace) => events.push([name, { ...trace }])]),
    );
    const channel = tracingChannel('threadcache:load');
    channel.subscribe(handlers);
    onTestFinished(() => void channel.unsubscribe(handlers));
    return events;
  }

  test('traces an asynchronous load, and no hit', async () => {
    const events = listen();
    const cache = builder.shared('traced').build(async (key) => key * 2);
    await Promise.all([cache.get(4), cache.get(4)]);
    await cache.get(4);
    const trace = { cache: 'traced', kind: 'load', keys: [4] };
    expect(events).toEqual([
      ['start', trace],
      ['end', trace],
      ['asyncStart', { ...trace, result: 8 }],
      ['asyncEnd', { ...trace, result: 8 }],
    ]);
  });

  test('leaves a synchronous load synchronous', () => {
    const events = listen();
    expect(builder.build().getSync('a', () => 1)).toBe(1);
    expect(events).toEqual([
      ['start', { kind: 'load', keys: ['a'] }],
      ['end', { kind: 'load', keys: ['a'], result: 1 }],
    ]);
  });

  test('tells bulk loads and reloads apart, and gives the error', async () => {
    const events = listen();
    const error = new Error('down');
    const cache = builder
      .onError(() => {})
      .build({ load: () => Promise.reject(error), loadAll: (keys) => keys.map((key) => [key, 1]) });
    await cache.getAll(['a', 'b']);
    await cache.refresh('a');
    expect(events.filter(([name]) => name === 'start' || name === 'error')).toEqual([
      ['start', { kind: 'loadAll', keys: ['a', 'b'] }],
      ['start', { kind: 'reload', keys: ['a'] }],
      ['error', { kind: 'reload', keys: ['a'], error }],
    ]);
  });
});

test('console.log shows a summary, with no entry in it and no effect', async () => {
  const cache = builder.shared('printed').maximumSize(10).recordStats().build(String);
  await cache.get('secret');
  await cache.get('secret');
  expect(inspect(cache, { breakLength: Infinity })).toBe(
    `LoadingCache { name: 'printed', size: 1, maximumSize: 10, usedBytes: ${cache.memoryUsage().used}, hitRate: 0.5 }`,
  );
  expect(cache.stats().requestCount).toBe(2);
  await cache.close();
  expect(inspect(cache)).toBe('Cache { closed: true }');
});
