import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.{ts,js}'],
    // A package of its own, which .ci/run installs and runs.
    exclude: ['**/node_modules/**', 'test/hosts/**'],
    // Tests and their worker threads import 'threadcache': the built package, as Node loads it.
    server: { deps: { external: [/\/dist\//] } },
    // The default leaves a core free, which on two cores is half of the machine.
    maxWorkers: '100%',
    execArgv: ['--expose-gc'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
