import assert from 'node:assert/strict';
import { test } from 'node:test';
import { installed, NODE, Project, recipes } from './support.js';

const JEST = [installed('.bin/jest'), '--runInBand', '--no-watchman', '--no-cache'];
const VITEST = [installed('.bin/vitest'), 'run', '--globals', '--maxWorkers=1'];

/** Each spec is there twice, since a second file in one process meets the first one's caches. */
function moduleProject(t) {
  const fixtures = ['pooled', 'runners'];
  const project = new Project(t, { fromPage: ['users.js', 'users.test.js'], fixtures });
  project.write('again.test.js', recipes.get('users.test.js'));
  project.copy('pooled.spec.js', 'pooled-again.spec.js');
  project.write('vitest.config.js', "export default { test: { include: ['*.{test,spec}.js'] } };");
  return project;
}

test('default Jest', async (t) => {
  const project = new Project(t, { fixtures: ['runners'], type: 'commonjs' });
  project.copy('realms.spec.cjs', 'again.spec.cjs');
  assert.match(await project.succeed([NODE, ...JEST, 'spec.cjs']), /Tests: +8 passed, 8 total/);
});

test("Jest in ESM mode, with the page's recipe", async (t) => {
  const command = [NODE, ...JEST, String.raw`(test|spec)\.js$`];
  const env = { NODE_OPTIONS: '--experimental-vm-modules' };
  assert.match(await moduleProject(t).succeed(command, env), /Tests: +4 passed, 4 total/);
});

test('ts-jest', async (t) => {
  const project = new Project(t, { fixtures: ['runners'], type: 'commonjs' });
  const compilerOptions = { module: 'commonjs', strict: true, types: ['node', 'jest'] };
  project.write('tsconfig.json', JSON.stringify({ compilerOptions }));
  const output = await project.succeed([NODE, ...JEST, '--preset=ts-jest', 'spec.ts']);
  assert.match(output, /Tests: +1 passed, 1 total/);
});

for (const pool of ['forks', 'threads', 'vmThreads']) {
  test(`vitest in ${pool}, with the page's recipe`, async (t) => {
    const output = await moduleProject(t).succeed([NODE, ...VITEST, `--pool=${pool}`]);
    assert.match(output, /Tests +4 passed \(4\)/);
  });
}

test('tsx runs a .cts entry, with a pool', async (t) => {
  const project = new Project(t, { fixtures: ['runners'] });
  project.copy('cubes.ts', 'cubes.cts');
  project.write('main.cts', "import { cubes } from './cubes.cjs'; cubes.get(3).then(console.log);");
  const output = await project.succeed([NODE, installed('.bin/tsx'), 'main.cts']);
  assert.equal(output, '{ cube: 27, isMainThread: false }\n');
});
