/** What a loader pool still owes when its threads, its cache or the process are about to end. */
import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { SeatState } from '../../dist/loading/pool/seats.js';
import { buildPooled, Gate } from '../support/threads.js';

test.each([
  ['the process ends', ''],
  ['the cache is closed', 'await cache.close();'],
])('the removal caused by the last load is reported before %s', async (_, ending) => {
  const script = `
    import { cache, heard } from '${new URL('./late-removals.js', import.meta.url)}';
    process.on('exit', () => console.log(heard.join()));
    await cache.get('a');
    await cache.get('b');
    ${ending}`;
  const flags = ['--input-type=module', '--eval', script];
  const { stdout } = await promisify(execFile)(process.execPath, flags);
  expect(stdout.trim()).toBe('a');
});

test('a pool thread keeps its seat for a load that a loader started and did not await', async () => {
  const gate = new Gate();
  const cache = buildPooled(({ CacheBuilder, name, url }, gate) => {
    const cache = CacheBuilder.newBuilder()
      .shared(name)
      .loaderPool(url, { threads: 1 })
      .build((key) => {
        if (key === 'slow') return gate.pass();
        void cache.get('slow');
        return key;
      });
    return cache;
  }, gate);
  await cache.get('a');
  // A thread with nothing to do leaves its seat after a second, and is then ended.
  await sleep(1500);
  expect(internalsOf(cache).sharedLoads.seats.all[0].state).toBe(SeatState.SERVING);
  gate.open();
  expect(await cache.get('slow')).toBe(1);
});
