/** A name's life on one thread: built again, replaced, and freed. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { internalsOf } from '../../dist/cache/internals.js';
import { expectFailure } from '../support/failure.js';
import {
  attachOn,
  borrowThread,
  buildPooled,
  closing,
  startThread,
  uniqueName,
  until,
} from '../support/threads.js';
import { project, runMain } from './script.js';

const replacing = (name) => CacheBuilder.newBuilder().shared(name, { replace: true });
const eager = (builder) => builder.refreshAfterWrite('10ms', { eager: true });

describe('replace', () => {
  test('joins a cache with the same options, however that was built', () => {
    const name = uniqueName();
    closing(CacheBuilder.newBuilder().shared(name).build()).put('a', 1);
    expect(closing(replacing(name).build()).getIfPresent('a')).toBe(1);
  });

  test.each([
    ['a limit', (builder) => builder.maximumSize(5)],
    ['a function', (builder) => builder.expireAfter(() => 1000)],
  ])('gives the name to a new cache that differs in %s', (_, configure) => {
    const name = uniqueName();
    const plain = configure(CacheBuilder.newBuilder().shared(name));
    const old = closing(replacing(name).build());
    old.put('a', 'old');
    expectFailure(() => plain.build(), 'CONFIG_MISMATCH', '{ replace: true }');
    closing(configure(replacing(name)).build()).put('b', 'new');
    expect([...old.asMap()]).toEqual([['a', 'old']]);
    void old.close();
    expect([...closing(plain.build()).asMap()]).toEqual([['b', 'new']]);
  });

  test('reaches a parent, a worker and a sibling', async () => {
    const name = uniqueName();
    const count = ({ CacheBuilder }, name, size) => {
      const builder = CacheBuilder.newBuilder().shared(name, { replace: true });
      const builds = builder.maximumSize(size).build().asMap();
      return builds.merge('builds', 1, (a, b) => a + b);
    };
    const sibling = startThread();
    const counts = [count({ CacheBuilder }, name, 1)];
    const child = startThread();
    counts.push(await child.run(count, name, 2), await sibling.run(count, name, 2));
    counts.push(count({ CacheBuilder }, name, 2), count({ CacheBuilder }, name, 3));
    counts.push(await sibling.run(count, name, 3), await child.run(count, name, 3));
    expect(counts).toEqual([1, 1, 2, 3, 1, 2, 3]);
  });

  test("leaves a replaced cache's pool working, and unable to take the name back", async () => {
    const old = buildPooled((scope) => {
      const builder = scope.CacheBuilder.newBuilder().shared(scope.name, { replace: true });
      return builder
        .maximumSize(scope.isPoolThread ? 6 : 5)
        .loaderPool(scope.url, { threads: 1 })
        .build(() => scope.name);
    });
    const name = internalsOf(old).plain.sharedName;
    closing(replacing(name).build()).put('a', 'new');
    expect(await old.get('a')).toBe(name);
    expect(closing(replacing(name).build()).getIfPresent('a')).toBe('new');
  });
});

describe('after a module is evaluated again', () => {
  test.each([
    ['the same options', 10],
    ['other options', 20],
  ])('with %s, only the newest loader runs on a timer', async (_, size) => {
    const [name, runs] = [uniqueName(), []];
    const evaluate = (version, size) =>
      closing(eager(replacing(name).maximumSize(size)).build(() => runs.push(version)));
    evaluate('old', 10).put('a', 0);
    evaluate('new', size).put('a', 0);
    await until(() => runs.length >= 5);
    expect(new Set(runs)).toEqual(new Set(['new']));
  });

  /** `builderInNewRealm` loads the package afresh, as each Jest file does. */
  const inRealms = (steps) => ({
    'main.mjs': `
      import { readFileSync } from 'node:fs';
      import { createRequire } from 'node:module';
      import { setTimeout as sleep } from 'node:timers/promises';
      import vm from 'node:vm';
      function builderInNewRealm() {
        const context = vm.createContext({ process, Buffer, TextEncoder, TextDecoder, URL, AbortController });
        const load = (file) => {
          const [exports, native] = [{}, createRequire(file)];
          const require = (id) => (id.startsWith('.') ? load(native.resolve(id)) : native(id));
          const names = ['exports', 'require', '__filename'];
          vm.compileFunction(readFileSync(file, 'utf8'), names, { parsingContext: context })(exports, require, file);
          return exports;
        };
        const { CacheBuilder } = load(createRequire(import.meta.url).resolve('threadcache'));
        return CacheBuilder.newBuilder().shared('name', { replace: true }).refreshAfterWrite(10, { eager: true });
      }
      async function printReloaded(map) {
        map.set('a', 'put');
        while ([...map].some(([, value]) => value === 'put')) await sleep(5);
        console.log(map.size, map.get('a'));
      }
      ${steps}`,
  });

  test('in another realm, as a second Jest file is, the newest loader runs', async () => {
    const files = inRealms(`
      const [first, second, third] = [1, 2, 3].map(builderInNewRealm);
      first.build(() => 'first').put('kept', 1);
      await printReloaded(second.build(() => 'second').asMap());
      await printReloaded(third.build(() => 'third').asMap());
      await printReloaded(second.build(() => 'second again').asMap());
      await printReloaded(third.maximumSize(6).build(() => 'replaced').asMap());`);
    expect(await runMain(project(files))).toEqual({
      stdout: '2 second\n2 third\n2 second again\n1 replaced',
      stderr: '',
    });
  });

  test('the realms between the first and the newest are collected', async () => {
    const files = inRealms(`
      const loaders = [0, 1, 2, 3].map((version) => {
        const load = () => version;
        builderInNewRealm().build(load);
        return new WeakRef(load);
      });
      do await sleep(20), gc();
      while (loaders[1].deref() || loaders[2].deref());
      console.log(loaders.map((loader) => loader.deref()?.()).join());`);
    const outcome = await runMain(project(files), { flags: ['--expose-gc'] });
    expect(outcome).toEqual({ stdout: '0,,,3', stderr: '' });
  });
});

describe('memory is freed', () => {
  /** `step` runs on the main thread. The script ends once the 128 MiB that it filled have gone. */
  const script = (step) => ({
    'main.mjs': `
      import { once } from 'node:events';
      import { setTimeout as sleep } from 'node:timers/promises';
      import { isMainThread, parentPort, Worker } from 'node:worker_threads';
      import { CacheBuilder } from 'threadcache';
      const open = (size = 1000) => CacheBuilder.newBuilder().shared('name', { replace: true }).maximumSize(size).build();
      let cache, fullBytes;
      const actions = {
        open: () => void (cache = open()),
        fill: () => {
          for (let i = 0, value = new Uint8Array(2 ** 20).fill(1); i < 128; i++) cache.put(i, value);
        },
        drop: () => (cache = undefined),
        close: () => cache.close(),
        gc: () => gc(),
      };
      const workers = new Set();
      function start() {
        const worker = new Worker('./main.mjs');
        const on = async (...names) => {
          for (const name of names) await (worker.postMessage(name), once(worker, 'message'));
        };
        workers.add(on);
        return Object.assign(on, { end: () => (workers.delete(on), worker.terminate()) });
      }
      if (isMainThread) {
        const measure = () => (fullBytes = process.memoryUsage.rss());
        ${step}
        while (process.memoryUsage.rss() > fullBytes - 100 * 2 ** 20) {
          gc();
          for (const on of workers) await on('gc');
          await sleep(20);
        }
        console.log('freed');
        for (const on of workers) await on.end();
      } else {
        parentPort.on('message', async (name) => parentPort.postMessage(await actions[name]()));
      }`,
  });

  test.each([
    [
      'when a worker that inherited the name closed first',
      `actions.open(); const worker = start(); await worker('open', 'close');
       actions.fill(); measure(); await cache.close();`,
    ],
    [
      'when siblings have all closed',
      `const [a, b] = [start(), start()]; await a('open', 'fill'); await b('open');
       measure(); await a('close'); await b('close');`,
    ],
    [
      'when the last thread that had it open ends',
      `actions.open(); const worker = start(); await worker('open', 'fill');
       await cache.close(); measure(); await worker.end();`,
    ],
    [
      'when replaced and dropped, with no close',
      `actions.open(); actions.fill(); const worker = start(); await worker('open', 'drop');
       measure(); cache = open(5);`,
    ],
  ])('%s', async (_, step) => {
    const outcome = await runMain(project(script(step)), { flags: ['--expose-gc'] });
    expect(outcome).toEqual({ stdout: 'freed', stderr: '' });
  });
});

describe("a request's context", () => {
  const request = new AsyncLocalStorage();
  const seen = () => request.getStore() ?? 'none';

  test('does not reach the timers of a cache that it built', async () => {
    const contexts = new Set();
    const cache = request.run('first', () =>
      eager(CacheBuilder.newBuilder())
        .expireAfter((key) => (key === 'brief' ? 1 : Infinity))
        .cleanUpEvery(5)
        .removalListener(({ cause }) => cause === 'EXPIRED' && contexts.add(`listener ${seen()}`))
        .build(() => contexts.add(`loader ${seen()}`).size),
    );
    closing(cache).putAll(Object.entries({ brief: 0, lasting: 0 }));
    await until(() => contexts.size >= 2);
    expect(contexts).toEqual(new Set(['listener none', 'loader none']));
  });

  test("reaches a call's own loader and listener, and no work for another thread", async () => {
    const heard = [];
    const builder = CacheBuilder.newBuilder().removalListener(() => heard.push(seen()));
    const cache = closing(request.run('first', () => builder.shared(uniqueName()).build(seen)));
    const other = await attachOn(borrowThread(), cache);
    expect(await request.run('second', () => cache.get('a'))).toBe('second');
    expect(await other.call('get', 'b')).toBe('none');
    request.run('third', () => cache.invalidate('a'));
    await other.call('invalidate', 'b');
    await until(() => heard.length === 2);
    expect(heard).toEqual(['third', 'none']);
  });
});
