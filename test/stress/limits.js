/** The limits that take too long, or too much memory, for `npm test`. Each has its own process. */
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { scenarios } from '../survival/many-caches.js';

const CHECKS = [
  ['more than 4 GiB in one cache', 'large-cache.js'],
  ['1,024 threads', 'many-threads.js'],
  // The scenario that fills its caches would write terabytes.
  ...Object.keys(scenarios)
    .filter((name) => !name.startsWith('filling'))
    .map((name) => [`${name}, 100,000 times`, '../survival/many-caches.js', name, 100_000]),
];

for (const [name, script, ...args] of CHECKS) {
  process.stdout.write(`${name}: `);
  const path = fileURLToPath(new URL(script, import.meta.url));
  const { status, signal } = spawnSync(process.execPath, [path, ...args], { stdio: 'inherit' });
  if (status === 0) continue;
  console.error(`FAILED with ${signal ?? `status ${status}`}`);
  process.exitCode = 1;
}
