import assert from 'node:assert/strict';
import { test } from 'node:test';
import { installed, NODE, Project } from './support.js';

const NEXT = [NODE, installed('.bin/next')];
const ROUTE = 'app/users/[id]/route.js';
// Not with --webpack, whose check for updates cannot be turned off.
const NEXT_DEV = [...NEXT, 'dev', '--turbopack', '-H', '127.0.0.1'];
const any = () => true;

function nextProject(t) {
  const project = new Project(t, { fromPage: [ROUTE], fixtures: ['pooled', 'next'] });
  const manifest = { name: 'pooled-package', type: 'module', exports: './index.js' };
  project.write('node_modules/pooled-package/package.json', JSON.stringify(manifest));
  project.copy('pooled.js', 'node_modules/pooled-package/index.js');
  project.edit('node_modules/pooled-package/index.js', "'pooled'", "'external'");
  return project;
}

async function assertCachesAndPools(server) {
  const user = await server.askUntil('/users/7', any);
  assert.equal(user.id, '7');
  assert.deepEqual(await server.askUntil('/users/7', any), user);
  const refusal = await server.askUntil('/pooled', any);
  assert.equal(refusal.code, 'INVALID_OPTION');
  assert.match(refusal.message, /serverExternalPackages/);
  assert.ok((await server.askUntil('/external', any)).threadId > 0);
}

for (const bundler of ['--turbopack', '--webpack']) {
  test(`next build ${bundler} has no warning, and runs only an external pool`, async (t) => {
    const project = nextProject(t);
    // Under CI, Next warns about any project that has no folder for its build cache.
    project.write('.next/cache/.keep', '');
    const output = await project.succeed([...NEXT, 'build', bundler]);
    assert.match(output, /Compiled successfully/);
    assert.doesNotMatch(output, /warning|⚠|critical dependency/i);
    await assertCachesAndPools(await project.serve([...NEXT, 'start', '-H', '127.0.0.1']));
  });
}

test('next dev starts a new cache when an option is edited', async (t) => {
  const project = nextProject(t);
  const server = await project.serve(NEXT_DEV);
  await assertCachesAndPools(server);
  const before = await server.askUntil('/users/7', any);

  project.edit(ROUTE, '({ id, ', '({ id, isEdited: true, ');
  let id = 100;
  while (!(await server.askUntil(`/users/${id}`, any)).isEdited) assert.ok(id++ < 2000);
  assert.deepEqual(await server.askUntil('/users/7', any), before);

  project.edit(ROUTE, 'maximumSize(10_000)', 'maximumSize(20_000)');
  const after = await server.askUntil('/users/7', ({ loadId }) => loadId !== before.loadId);
  assert.deepEqual(await server.askUntil('/users/7', any), after);
  assert.doesNotMatch(server.output(), /CONFIG_MISMATCH|threadcache:/);
});

test("next dev runs only an edited module's loader, and exports its metrics again", async (t) => {
  const project = nextProject(t);
  const server = await project.serve(NEXT_DEV);
  await server.askUntil('/live', ({ loaders }) => loaders.length > 2);

  project.edit('app/live/route.js', "'old'", "'new'");
  const edited = await server.askUntil('/live', ({ version }) => version === 'new');
  const from = edited.loaders.length;
  const later = await server.askUntil('/live', ({ loaders }) => loaders.length > from + 10);
  assert.deepEqual(new Set(later.loaders.slice(from)), new Set(['new']));
  assert.equal(
    later.metrics.match(/^cache_gets_total{cache="flags",result="miss"} 1$/gm).length,
    1,
  );
});
