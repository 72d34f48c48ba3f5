import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const PACKAGE_ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** A folder with these files, in which 'threadcache' can be imported. It goes when the test ends. */
export function project(files) {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(PACKAGE_ROOT, join(folder, 'node_modules', 'threadcache'), 'junction');
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  return folder;
}

/** Runs a project's main.mjs in a process that must end by itself, under `ulimit` if given. */
export function runMain(folder, { ulimit = '', flags = [], argv = [] } = {}) {
  const node = [process.execPath, ...flags, 'main.mjs', ...argv];
  const [command, ...args] = ulimit
    ? ['sh', '-c', `ulimit ${ulimit} && exec "$@"`, 'sh', ...node]
    : node;
  return new Promise((resolve, reject) => {
    execFile(command, args, { cwd: folder, timeout: 50_000 }, (error, stdout, stderr) => {
      if (error) reject(new Error(`Ended with ${error.signal ?? error.code}:\n${stdout}${stderr}`));
      else resolve({ stdout: stdout.trim(), stderr });
    });
  });
}
