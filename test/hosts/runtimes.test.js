import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { installed, Project } from './support.js';

for (const [name, runtime] of [
  ['Bun', [installed('.bin/bun'), '--no-install']],
  ['Deno', [installed('.bin/deno'), 'run', '-A', '--no-remote', '--node-modules-dir=manual']],
]) {
  describe(name, () => {
    const parts = { fromPage: ['users.js', 'threads.js'], fixtures: ['pooled', 'runtimes'] };
    const run = (t, file) => new Project(t, parts).succeed([...runtime, file]);

    test("shares a name that the parent built first, in the page's recipe", async (t) => {
      assert.match(await run(t, 'threads.js'), /^([\da-f-]{36}\n)\1$/);
    });

    test('gives siblings a cache that works, shared or not', async (t) => {
      const { code, stdout } = await new Project(t, parts).run([...runtime, 'siblings.js']);
      assert.deepEqual({ code, stdout }, { code: 0, stdout: 'loaded\nloaded\n' });
    });

    test('runs a loader pool', async (t) => {
      assert.equal(await run(t, 'ask-pool.js'), 'on the pool\n');
    });

    test('has one clock for lifetimes', async (t) => {
      assert.equal(await run(t, 'clocks.js'), 'agreed\n');
    });

    test('has one clock for loadTimeout', async (t) => {
      assert.equal(await run(t, 'late-load.js'), 'in time\n');
    });
  });
}
