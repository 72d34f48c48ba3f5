import { cpSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { afterAll, describe, expect, test } from 'vitest';
import { createProject, FROM_THE_POOL, ROOT, TSC } from './project.js';

const TSX = join(ROOT, 'node_modules/tsx/dist/cli.mjs');
const VITEST = join(ROOT, 'node_modules/vitest/vitest.mjs');

const project = createProject('app', ['tsx', 'vitest', '@types/node']);
const withoutPeers = createProject('app', ['vitest']);
afterAll(project.remove);
afterAll(withoutPeers.remove);

const inProject = (path) => join(project.folder, path);
symlinkSync(inProject('entry.js'), inProject('link.js'));
cpSync(inProject('ts'), inProject('commonjs'), { recursive: true });
writeFileSync(inProject('commonjs/package.json'), '{ "type": "commonjs" }');

const failureWith = (remedy) => ({ ok: false, output: expect.stringContaining(remedy) });

describe('a loader pool works in', () => {
  test.each([
    ['a script given to -e', ['-e', "import('./main.js')", 'squares.js']],
    ['tsx', [TSX, 'ts/main.ts']],
    ['tsx in a CommonJS package', [TSX, 'commonjs/main.ts']],
    ['node --import tsx', ['--import', 'tsx', 'ts/main.ts']],
  ])('%s', async (_, args) => {
    expect(await project.node(...args)).toEqual(FROM_THE_POOL);
  });

  test('compiled TypeScript, as ES modules and as CommonJS', async () => {
    const flags = '--module nodenext --types node --skipLibCheck --strict --outDir out'.split(' ');
    const compiled = await project.node(TSC, ...flags, 'ts/main.ts', 'ts/main.cts');
    expect(compiled).toEqual({ ok: true, output: '' });
    expect(await project.node('out/main.js')).toEqual(FROM_THE_POOL);
    expect(await project.node('out/main.cjs')).toEqual(FROM_THE_POOL);
  });

  test("the user's own vitest", async () => {
    const result = await project.node(VITEST, 'run', '--dir', 'ts');
    expect(result).toEqual({ ok: true, output: expect.stringContaining('1 passed') });
  });
});

test('a TypeScript pool module that Node cannot run asks for tsx', async () => {
  expect(await withoutPeers.node(VITEST, 'run')).toEqual(failureWith('Install tsx'));
});

describe("the process's entry module", () => {
  test.each([
    ['by name', ['entry.js']],
    ['with no extension', ['entry']],
    ['through a link', ['link.js']],
    ['under tsx', [TSX, 'ts/entry.ts']],
    ['under tsx with no extension', [TSX, 'ts/entry']],
  ])('is refused as the pool module when run %s', async (_, args) => {
    expect(await project.node(...args, '1')).toEqual(failureWith('a module of its own'));
  });

  test('is accepted for a pool of no threads', async () => {
    expect(await project.node('entry.js', '0')).toEqual({ ok: true, output: '49\n' });
  });
});

describe.each([
  ['esm', '.js'],
  ['cjs', '.cjs'],
])('an esbuild bundle in the %s format', (format, extension) => {
  let bundles = 0;
  async function runBundle(entryPoints, external = []) {
    const outdir = inProject(`bundle-${format}-${bundles++}`);
    const settings = { bundle: true, platform: 'node', logLevel: 'silent', format, outdir };
    const outExtension = { '.js': extension };
    await build({
      ...settings,
      absWorkingDir: project.folder,
      entryPoints,
      external,
      outExtension,
    });
    return project.node(join(outdir, entryPoints[0].replace(/\.c?js$/, extension)));
  }
  const [main, squares] = [`main${extension}`, `squares${extension}`];

  test('needs no settings without a pool', async () => {
    expect(await runBundle(['no-pool.js'])).toEqual({ ok: true, output: '49\n' });
  });

  test("runs a pool, with threadcache and the cache's module external", async () => {
    expect(await runBundle([main, squares], ['threadcache', `./${squares}`])).toEqual(
      FROM_THE_POOL,
    );
  });

  test('gives the remedy when all is in one file', async () => {
    expect(await runBundle(['main.js'])).toEqual(failureWith('external'));
  });

  test('gives the remedy when threadcache is bundled', async () => {
    expect(await runBundle([main, squares], [`./${squares}`])).toEqual(failureWith('external'));
  });
});
