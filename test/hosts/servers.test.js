import assert from 'node:assert/strict';
import { test } from 'node:test';
import { assertThreadsShare, installed, NODE_22, Project } from './support.js';

test("the page's Fastify recipe shares a cache between three threads", async (t) => {
  const project = new Project(t, { fromPage: ['users.js', 'server.js'] });
  await assertThreadsShare(await project.serve([NODE_22, 'server.js']), '/users/7', 3);
});

test("Fastify's query and params are keys", async (t) => {
  const project = new Project(t, { fromPage: ['users.js', 'server.js'] });
  project.edit('server.js', '({ params })', '({ params, query })');
  project.edit('server.js', 'get(params.id)', 'get([params, query])');
  const server = await project.serve([NODE_22, 'server.js']);
  const { user } = await server.askUntil('/users/7?page=2', () => true);
  assert.deepEqual(user.id, [{ id: '7' }, { page: '2' }]);
});

test('Express shares a cache between three sibling threads', async (t) => {
  const project = new Project(t, { fromPage: ['users.js'], fixtures: ['express'] });
  await assertThreadsShare(await project.serve([NODE_22, 'server.js']), '/users?id=7', 3);
});

function startWatt(t, main, preloads = []) {
  const project = new Project(t, {});
  const application = new Project(t, {
    fromPage: ['users.js', 'watt-app.js'],
    fixtures: ['pooled', 'watt'],
  });
  application.write('package.json', JSON.stringify({ name: 'app', type: 'module', main }));
  application.write('watt.json', JSON.stringify({ module: '@platformatic/node' }));
  project.write(
    'watt.json',
    JSON.stringify({
      $schema: 'https://schemas.platformatic.dev/wattpm/3.0.0.json',
      server: { hostname: '127.0.0.1', port: '{PORT}' },
      // Each of these would listen too, some on every interface.
      healthProbes: false,
      metrics: false,
      managementApi: false,
      health: { enabled: false },
      entrypoint: 'app',
      applications: [
        { id: 'app', path: application.folder, workers: 2, env: { GREETING: 'hello' } },
      ],
    }),
  );
  const flags = preloads.flatMap((file) => ['--import', `${application.folder}/${file}`]);
  return project.serve([NODE_22, ...flags, installed('.bin/wattpm'), 'start']);
}

test("the page's Watt recipe shares a cache between the application's workers", async (t) => {
  await assertThreadsShare(await startWatt(t, 'watt-app.js'), '/7', 2);
});

for (const [creator, preloads] of [
  ['a worker', []],
  ["Watt's main thread", ['pooled.js']],
]) {
  test(`a loader pool sees the application's env when ${creator} made the cache`, async (t) => {
    const server = await startWatt(t, 'pooled-app.js', preloads);
    assert.equal((await server.askUntil('/', () => true)).variable, 'hello');
  });
}
