import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { hasServer } from '../support/servers.js';

test.skipIf(!hasServer('redis-server'))('the node:cluster example runs, and ends', async () => {
  // Without REDIS_URL it starts a server of its own.
  const options = { env: { ...process.env, REDIS_URL: undefined }, timeout: 50_000 };
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['examples/cluster/main.js'],
    options,
  );
  expect(stdout).toMatch(/: 100 queries.\n.*They read 5, 5, 5.\nIn all: 101 queries/);
});
