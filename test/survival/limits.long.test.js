import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';

describe('in a process of its own', () => {
  const run = (...args) => promisify(execFile)(process.execPath, args);
  const script = (name) => fileURLToPath(new URL(name, import.meta.url));

  test('a cache that has all the memory it may have refuses writes and drops nothing', async () => {
    const { stdout } = await run(script('full-cache.js'));
    expect(stdout).toMatch(/^Full at \d+ entries/);
  });

  const DONE = /^done\n$/;
  const REFUSED = /^refused after \d+\n$/;

  // The address space holds about 3,200 of these caches. `npm run stress -- --limits` does 100,000.
  test.concurrent.each([
    ['building and closing, shared by name, in one turn', 3500, DONE],
    ['building without closing, with a handle', 3500, REFUSED],
    ['keeping the handles of closed caches', 3500, process.platform === 'linux' ? REFUSED : DONE],
    ['attaching and closing', 3500, DONE],
    ['filling and closing caches of 32 MiB', 40, DONE],
  ])('%s, %d times', async (scenario, count, outcome) => {
    const { stdout, stderr } = await run(script('many-caches.js'), scenario, count);
    expect([stdout, stderr]).toEqual([expect.stringMatching(outcome), '']);
  });

  test('a worker lives through the collection of the caches that it has closed', async () => {
    const scenario = 'filling and closing caches of 32 MiB';
    const output = await run(script('many-caches.js'), scenario, 40, 'in a worker');
    expect(output).toEqual({ stdout: 'done\n', stderr: '' });
  });
});
