import { afterAll, describe, expect, test } from 'vitest';
import { createProject, FROM_THE_POOL } from './project.js';

const project = createProject('app');
afterAll(project.remove);

describe('with no optional peer installed', () => {
  test('the entry points load', async () => {
    expect(await project.node('entry-points.js')).toEqual({ ok: true, output: 'loaded\n' });
  });

  test('the first put loads neither node:crypto nor node:zlib', async () => {
    expect(await project.node('start-up.js')).toEqual({ ok: true, output: '[]\n' });
  });

  test.each([
    ['ES modules', ['main.js']],
    ['ES modules under --no-addons', ['--no-addons', 'main.js']],
    ['CommonJS', ['main.cjs']],
  ])('a loader pool works in %s', async (_, args) => {
    expect(await project.node(...args)).toEqual(FROM_THE_POOL);
  });
});
