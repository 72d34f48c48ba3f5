import assert from 'node:assert/strict';
import { test } from 'node:test';
import { installed, NODE, Project } from './support.js';

const TSC = [NODE, installed('.bin/tsc')];
const TSX = [NODE, installed('.bin/tsx')];

function configure(project, options) {
  const usual = { module: 'node16', target: 'es2022', strict: true, skipLibCheck: true };
  const compilerOptions = { ...usual, types: ['node'], outDir: 'out', ...options };
  project.write('tsconfig.json', JSON.stringify({ compilerOptions }));
}

test("the page's NestJS provider is injected, and its instances share results", async (t) => {
  const parts = { fromPage: ['users.service.ts'], fixtures: ['nest'], type: 'commonjs' };
  const project = new Project(t, parts);
  configure(project, { experimentalDecorators: true, emitDecoratorMetadata: true });
  await project.succeed(TSC);
  assert.equal(await project.succeed([NODE, 'out/main.js']), '2\n');
});

for (const experimentalDecorators of [false, true]) {
  const kind = experimentalDecorators ? 'experimental' : 'standard';
  test(`@cached works with ${kind} decorators, under tsc and tsx`, async (t) => {
    const project = new Project(t, { fixtures: ['decorators'] });
    configure(project, { experimentalDecorators });
    await project.succeed(TSC);
    assert.equal(await project.succeed([NODE, 'out/counter.js']), '4,4,4 1 1\n');
    assert.equal(await project.succeed([...TSX, 'counter.ts']), '4,4,4 1 1\n');
  });
}

test('import and require give the same classes, and types that fit each other', async (t) => {
  const project = new Project(t, { fixtures: ['both-forms'] });
  configure(project, {});
  await project.succeed(TSC);
  const flag = '--no-experimental-require-module';
  assert.equal(await project.succeed([NODE, flag, 'out/main.mjs']), 'true 4\n');
});
