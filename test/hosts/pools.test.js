import assert from 'node:assert/strict';
import { test } from 'node:test';
import { NODE, Project } from './support.js';

test("the page's piscina recipe loads once", async (t) => {
  const project = new Project(t, { fromPage: ['users.js', 'task.js', 'pool.js'] });
  const [first, second] = (await project.succeed([NODE, 'pool.js'])).match(/loadId: '.*?'/g);
  assert.equal(first, second);
});

for (const pool of ['piscina', 'piscina with no idle threads', 'tinypool', 'poolifier']) {
  test(`${pool} shares a cache that only its task file imports`, async (t) => {
    const project = new Project(t, { fromPage: ['users.js'], fixtures: ['pools'] });
    const answers = JSON.parse(await project.succeed([NODE, 'three-tasks.js', pool]));
    assert.equal(new Set(answers.map(({ threadId }) => threadId)).size, 3);
    assert.equal(new Set(answers.map(({ user }) => user.loadId)).size, 1);
  });
}

test('a parked piscina worker gives a name to a later one, after its creator has ended', async (t) => {
  const project = new Project(t, { fromPage: ['users.js', 'task.js'], fixtures: ['pools'] });
  const [first, ...others] = JSON.parse(await project.succeed([NODE, 'creator-ends.js']));
  assert.deepEqual(others, [first, first]);
});

test("a waiter runs a parked piscina worker's reload again", async (t) => {
  const output = await new Project(t, { fixtures: ['pools'] }).succeed([NODE, 'parked-reload.js']);
  assert.equal(output, 'old new\n');
});

for (const [flags, loads] of [
  [[], 2],
  [['--import', 'threadcache/register'], 1],
  [['--require', 'threadcache/register'], 1],
]) {
  const name = flags.join(' ') || 'no preload';
  test(`with ${name}, a name ${loads === 1 ? 'outlives' : 'ends with'} every worker`, async (t) => {
    const project = new Project(t, { fromPage: ['users.js', 'task.js'], fixtures: ['pools'] });
    const users = JSON.parse(await project.succeed([NODE, ...flags, 'pool-after-pool.js']));
    assert.equal(new Set(users.map(({ loadId }) => loadId)).size, loads);
  });
}
