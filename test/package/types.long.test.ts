import { afterAll, expect, test } from 'vitest';
import { createProject, TSC } from './project.js';

const project = createProject('types', [
  '@types/node',
  'keyv',
  'prom-client',
  'undici',
  '@opentelemetry/api',
]);
afterAll(project.remove);

test.each([
  [
    "an old target, with the package's declarations checked",
    '--target es2020 --module esnext --moduleResolution bundler --skipDefaultLibCheck usage.mts',
  ],
  [
    'the newest target and the strictest options, beside the optional peers',
    '--target esnext --lib esnext --module nodenext --types node --skipLibCheck --declaration ' +
      '--exactOptionalPropertyTypes --noImplicitOverride usage.mts peers.mts',
  ],
])('types infer, and misuse fails to compile, under %s', async (_, flags) => {
  const result = await project.node(TSC, '--noEmit', '--strict', ...flags.split(' '));
  expect(result).toEqual({ ok: true, output: '' });
});
