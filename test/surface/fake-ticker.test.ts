import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { FakeTicker } from 'threadcache/testing';
import { expect, test } from 'vitest';
import { adoptFakeClock, FakeClock, fakeClockOf } from '../../src/threads/fake-clock.js';
import { expectFailure } from '../support/failure.js';

test('time starts at zero, and moves only forward and when told to', () => {
  const ticker = new FakeTicker();
  expect(ticker.read()).toBe(0);
  ticker.advance('1m').advance(0.25);
  for (const bad of [[-1], [Infinity], ['10'], [10, 'MINUTES']]) {
    expectFailure(() => ticker.advance(...bad), 'INVALID_OPTION', 'advance');
  }
  expect(ticker.read()).toBe(60_000.25);
});

test("a ticker that adopts another's clock reads and advances that time", () => {
  const [creator, joiner] = [new FakeTicker().advance(5), new FakeTicker()];
  adoptFakeClock(joiner, new FakeClock(fakeClockOf(creator).buffer));
  joiner.advance(2);
  expect([creator.read(), joiner.read()]).toEqual([7, 7]);
  expect(fakeClockOf({ read: () => 0 })).toBeUndefined();
});

test('threads that advance at once lose nothing', async () => {
  const clock = new FakeClock();
  const module = new URL('../../dist/threads/fake-clock.js', import.meta.url).href;
  const script = `
    const { module, buffer } = require('node:worker_threads').workerData;
    import(module).then(({ FakeClock }) => {
      const clock = new FakeClock(buffer);
      for (let i = 0; i < 200_000; i++) clock.advance(0.5);
    });`;
  const workerData = { module, buffer: clock.buffer };
  await Promise.all(
    [1, 2, 3].map(() => once(new Worker(script, { eval: true, workerData }), 'exit')),
  );
  expect(clock.read()).toBe(300_000);
});
