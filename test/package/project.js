// A user's project in a temporary folder, with the built package in its node_modules.

import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const TSC = join(ROOT, 'node_modules/typescript/bin/tsc');

/** The answer came from another thread, nothing else was printed, and the process ended. */
export const FROM_THE_POOL = { ok: true, output: expect.stringMatching(/^49 from [1-9]\d*\n$/) };

/** Copies the folder `fixture`, and installs threadcache, its dependencies and `packages`. */
export function createProject(fixture, packages = []) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'threadcache user ')));
  cpSync(fileURLToPath(new URL(fixture, import.meta.url)), folder, { recursive: true });
  // A copy, because tools treat a linked package as the user's own source.
  for (const part of ['package.json', 'dist']) {
    cpSync(join(ROOT, part), join(folder, 'node_modules/threadcache', part), { recursive: true });
  }
  for (const name of ['ms', 'msgpackr', 'piscina', ...packages]) {
    const link = join(folder, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), link, 'junction');
  }
  return {
    folder,
    node: (...args) => runNode(args, folder),
    remove: () => rmSync(folder, { recursive: true, force: true }),
  };
}

/** Resolves to `{ ok, output }` when the process has ended by itself, or has been given up on. */
export function runNode(args, cwd) {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !name.startsWith('VITEST')),
  );
  return new Promise((resolve) => {
    execFile(process.execPath, args, { cwd, env, timeout: 50_000 }, (error, stdout, stderr) =>
      resolve({ ok: !error, output: stdout + stderr }),
    );
  });
}
