import assert from 'node:assert/strict';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { promisify } from 'node:util';
import webpack from 'webpack';
import { NODE, Project } from './support.js';

const PRINT_FAILURE = { NODE_OPTIONS: '--require ./print-failure.cjs' };
const FORMATS = {
  'a minified CommonJS bundle': { mode: 'production', output: { filename: 'bundle.cjs' } },
  'a development bundle': { mode: 'development', output: { filename: 'bundle.cjs' } },
  'an ES module bundle': {
    mode: 'none',
    experiments: { outputModule: true },
    output: { filename: 'bundle.mjs', module: true },
  },
};

for (const [name, format] of Object.entries(FORMATS)) {
  /** Builds with no warning. Resolves to the project, and the command that runs the bundle. */
  async function build(t, entry, external = []) {
    const project = new Project(t, { fromPage: ['users.js'], fixtures: ['pooled', 'webpack'] });
    const type = format.output.module ? 'module' : 'commonjs';
    const stats = await promisify(webpack)({
      ...format,
      context: project.folder,
      target: 'node20.19',
      entry,
      externals: Object.fromEntries(external.map((request) => [request, `${type} ${request}`])),
      output: { ...format.output, path: project.folder },
    });
    const { errors, warnings } = stats.toJson({ all: false, errors: true, warnings: true });
    assert.deepEqual([...errors, ...warnings], []);
    return [project, [NODE, join(project.folder, format.output.filename)]];
  }

  describe(name, () => {
    test('needs no settings without a pool', async (t) => {
      const [project, command] = await build(t, './all-entry-points.js');
      assert.equal(await project.succeed(command), 'user 7\n');
    });

    test('keeps a name from one worker to the next, with threadcache/register', async (t) => {
      const [project, command] = await build(t, './siblings.js');
      assert.match(await project.succeed(command), /^([\da-f-]{36}\n)\1$/);
    });

    test("runs a pool, with the cache's module external", async (t) => {
      const [project, command] = await build(t, './ask-pool.js', ['threadcache', './pooled.js']);
      assert.equal(await project.succeed(command), 'on the pool\n');
    });

    for (const external of [[], ['threadcache']]) {
      const where = external.length > 0 ? 'outside' : 'inside';
      test(`refuses a pool whose module it holds, with threadcache ${where}`, async (t) => {
        const [project, command] = await build(t, './ask-pool.js', external);
        const { code, stderr } = await project.run(command, PRINT_FAILURE);
        assert.equal(code, 1);
        assert.match(stderr, /loaderPool was given .*\/(pooled\.js|bundle\.mjs)\b.* external/);
        assert.equal(await project.succeed(command, { POOL_THREADS: '0' }), 'on main\n');
      });
    }
  });
}
