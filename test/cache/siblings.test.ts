/** Finding a name on threads that did not inherit it. */
import { CacheBuilder } from 'threadcache';
import { describe, expect, test } from 'vitest';
import { closing, Gate, startThread, uniqueName } from '../support/threads.js';
import { project, runMain } from './script.js';

/** Builds the name as `state.cache`, and returns who first loaded a key. */
function build({ CacheBuilder, state, threadId }, name, maximumSize = 10) {
  if (!state.warnings) process.on('warning', ({ message }) => state.warnings.push(message));
  state.warnings ??= [];
  const builder = CacheBuilder.newBuilder().shared(name).maximumSize(maximumSize);
  state.cache = builder.build(() => threadId);
  return state.cache.getSync('first');
}

const block = (_, gate) => gate.passSync();
const close = ({ state }) => state.cache.close();
const warningsOf = (thread) => thread.run(({ state }) => state.warnings);
const quietThread = () => startThread({ stderr: true });

describe('siblings', () => {
  test('share while every holder is blocked, and after the creator has died', async () => {
    const [name, gate] = [uniqueName(), new Gate()];
    const [creator, second, third] = [startThread(), startThread(), startThread()];
    await creator.run(build, name);
    void creator.run(block, gate);
    await gate.reached(1);
    expect(await second.run(build, name)).toBe(creator.threadId);
    void second.run(block, gate);
    await gate.reached(2);
    await creator.terminate();
    expect(await third.run(build, name)).toBe(creator.threadId);
    expect(await warningsOf(third)).toEqual([]);
  });

  test('share with a parent that builds the name before or after them', async () => {
    const [early, late, thread] = [uniqueName(), uniqueName(), startThread()];
    const buildHere = (name) =>
      closing(CacheBuilder.newBuilder().shared(name).maximumSize(10).build());
    buildHere(early).put('first', 'parent');
    expect(await thread.run(build, early)).toBe('parent');
    await thread.run(build, late);
    expect(buildHere(late).getIfPresent('first')).toBe(thread.threadId);
  });

  test('get a new cache once every holder has closed it or died', async () => {
    const name = uniqueName();
    const [first, second, third] = [startThread(), startThread(), startThread()];
    await first.run(build, name);
    await second.run(build, name);
    await first.run(close);
    await second.run(close);
    expect(await second.run(build, name, 20)).toBe(second.threadId);
    expect(await first.run(build, name, 20)).toBe(second.threadId);
    await Promise.all([first.terminate(), second.terminate()]);
    expect(await third.run(build, name)).toBe(third.threadId);
    expect(await warningsOf(third)).toEqual([]);
  });

  test('with other options make their own, warn, and leave the name to the first', async () => {
    const name = uniqueName();
    const [first, odd, third] = [startThread(), quietThread(), startThread()];
    await first.run(build, name);
    expect(await odd.run(build, name, 20)).toBe(odd.threadId);
    expect(await odd.run(build, name, 20)).toBe(odd.threadId);
    expect(await warningsOf(odd)).toEqual([expect.stringMatching(`${name}.*maximumSize is 10`)]);
    expect(await third.run(build, name)).toBe(first.threadId);
  });

  test('tell apart names that differ in a lone surrogate', async () => {
    const [name, first, second] = [uniqueName(), startThread(), startThread()];
    await first.run(build, `${name}\ud800`);
    expect(await second.run(build, `${name}\ud801`)).toBe(second.threadId);
    expect(await second.run(build, `${name}\ud800`)).toBe(first.threadId);
  });
});

describe('threadcache/register', () => {
  const files = (firstLine) => ({
    'main.mjs': `
      ${firstLine}
      import { once } from 'node:events';
      import { Worker } from 'node:worker_threads';
      for (const argv of [[], [], ['close'], []]) await once(new Worker('./count.mjs', { argv }), 'exit');`,
    'count.mjs': `
      import { CacheBuilder } from 'threadcache';
      const cache = CacheBuilder.newBuilder().shared('runs').build();
      console.log(cache.asMap().merge('runs', 1, (a, b) => a + b));
      if (process.argv.includes('close')) await cache.close();`,
  });

  test.each([
    ['without it, a name ends with its workers', '', [], '1 1 1 1'],
    ['imported, it keeps a name until closed', `import 'threadcache/register';`, [], '1 2 3 1'],
    ['with --import', '', ['--import', 'threadcache/register'], '1 2 3 1'],
    ['with --require', '', ['--require', 'threadcache/register'], '1 2 3 1'],
  ])('%s', async (_, firstLine, flags, counts) => {
    const outcome = await runMain(project(files(firstLine)), { flags });
    expect(outcome).toEqual({ stdout: counts.replaceAll(' ', '\n'), stderr: '' });
  });
});

test('no thread is started to share from the main thread', async () => {
  const folder = project({
    'main.mjs': `
      import { once } from 'node:events';
      import { isMainThread, Worker } from 'node:worker_threads';
      import { CacheBuilder } from 'threadcache';
      process.on('worker', () => console.log(isMainThread ? 'from main' : 'from a worker'));
      CacheBuilder.newBuilder().shared('name').build();
      if (isMainThread) await once(new Worker('./main.mjs'), 'exit');`,
  });
  expect(await runMain(folder)).toEqual({ stdout: 'from main', stderr: '' });
});

test("where a channel's inner port is hidden, siblings make their own and warn", async () => {
  const folder = project({
    'main.mjs': `
      import { once } from 'node:events';
      import { Worker } from 'node:worker_threads';
      const first = new Worker('./worker.mjs', { argv: ['first'] });
      console.log(...(await once(first, 'message')));
      const warned = once(first, 'message');
      console.log(...(await once(new Worker('./worker.mjs'), 'message')), ...(await warned));
      await first.terminate();`,
    'worker.mjs': `
      import { parentPort } from 'node:worker_threads';
      import { CacheBuilder } from 'threadcache';
      const { getOwnPropertySymbols } = Object;
      Object.getOwnPropertySymbols = (of) => (of instanceof BroadcastChannel ? [] : getOwnPropertySymbols(of));
      process.on('warning', ({ message }) => parentPort.postMessage(message));
      if (process.argv.includes('first')) setInterval(() => {}, 1000);
      const cache = CacheBuilder.newBuilder().shared('name').build();
      parentPort.postMessage(cache.asMap().merge('builds', 1, (a, b) => a + b));`,
  });
  expect((await runMain(folder)).stdout).toMatch(
    /^1\n1 Two threads.*'name'.*before starting workers/,
  );
});
