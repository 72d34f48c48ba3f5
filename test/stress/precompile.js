import { fileURLToPath } from 'node:url';
import { Script } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { buildSync } from 'esbuild';

const BOOT = `
  const { source, cachedData } = require('node:worker_threads').workerData.script;
  new (require('node:vm').Script)(source, { cachedData }).runInThisContext()(require);`;

/** Bundles a worker's module, which makes it cheaper to start. Returns the function that does. */
export function precompile(url) {
  const { outputFiles } = buildSync({
    entryPoints: [fileURLToPath(url)],
    bundle: true,
    platform: 'node',
    external: ['piscina', 'tsx'],
    write: false,
    logLevel: 'error',
  });
  const source = `(function (require) {${outputFiles[0].text}})`;
  const script = { source, cachedData: new Script(source).createCachedData() };
  return (workerData) => new Worker(BOOT, { eval: true, workerData: { ...workerData, script } });
}
