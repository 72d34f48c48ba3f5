import { fileURLToPath } from 'node:url';
import { SHARE_ENV, Worker } from 'node:worker_threads';
import { buildSync } from 'esbuild';

const BOOT = `
  const { source, cachedData } = require('node:worker_threads').workerData.script;
  const script = new (require('node:vm').Script)(source, { cachedData });
  globalThis.compiledCode = () => script.createCachedData();
  script.runInThisContext()(require);`;

/** Starts threads from one bundle of a module, and from the bytecode of an earlier thread. */
export class Precompiled {
  constructor(url) {
    const { outputFiles } = buildSync({
      entryPoints: [fileURLToPath(url)],
      bundle: true,
      platform: 'node',
      external: ['piscina', 'tsx'],
      define: { 'import.meta.url': JSON.stringify(url) },
      // Each thread is sent the source. Names stay, for stack traces.
      minifyWhitespace: true,
      minifySyntax: true,
      write: false,
      logLevel: 'error',
    });
    this.script = { source: `(function (require) {"use strict"; ${outputFiles[0].text}})` };
  }

  /** Takes `compiledCode()` of a thread that has done its work, so that later ones compile nothing. */
  adopt(cachedData) {
    this.script.cachedData = new Uint8Array(new SharedArrayBuffer(cachedData.length));
    this.script.cachedData.set(cachedData);
  }

  start(data) {
    const workerData = { ...data, script: this.script };
    return new Worker(BOOT, { eval: true, workerData, env: SHARE_ENV, trackUnmanagedFds: false });
  }
}
