import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterEach, beforeEach, describe, expect, test } from 'vitest';
import { chooseFiles } from '../examples/compression/files.js';

const DEMO = fileURLToPath(new URL('../examples/compression/main.js', import.meta.url));

let folder: string;
beforeEach(() => void (folder = mkdtempSync(join(tmpdir(), 'threadcache-demo-'))));
afterEach(() => rmSync(folder, { recursive: true }));

/** Runs the demo as npm would for a user who is in `folder`. */
function runDemo(argument: string) {
  const env = { ...process.env, INIT_CWD: folder };
  return spawnSync(process.execPath, [DEMO, argument], { env, encoding: 'utf8', timeout: 25_000 });
}

describe('npm start', () => {
  test('compresses a file once per thread apart, and once in all together', () => {
    mkdirSync(join(folder, 'nested'));
    writeFileSync(join(folder, 'a.txt'), 'first file');
    writeFileSync(join(folder, 'b é.txt'), 'second file');
    writeFileSync(join(folder, 'nested', 'c.txt'), 'third file');

    const { status, stdout, stderr } = runDemo('.');

    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
    expect(stdout).toMatch(/^Answers verified +2,000 +2,000$/m);
    expect(stdout).toMatch(/^Compressions +12 +3$/m);
    expect(stdout).toMatch(/^Time +[\d.]+ s +[\d.]+ s$/m);
    expect(stdout).toMatch(/^Cache memory +\d+ KiB +\d+ KiB$/m);
  }, 30_000);

  test.each([
    ['missing', /There is no folder .*missing/],
    ['empty', /empty is empty/],
    ['file.txt', /file\.txt is not a folder/],
  ])('says what is wrong with %s', (argument, message) => {
    mkdirSync(join(folder, 'empty'));
    writeFileSync(join(folder, 'file.txt'), 'text');

    const { status, stderr } = runDemo(argument);

    expect(status).toBe(1);
    expect(stderr).toMatch(message);
    expect(stderr).toContain('npm start -- FOLDER');
  });

  test('takes the start of a huge file, and skips what it cannot use', () => {
    writeFileSync(join(folder, 'huge'), '');
    truncateSync(join(folder, 'huge'), 2 ** 30);
    writeFileSync(join(folder, 'empty'), '');
    symlinkSync('nowhere', join(folder, 'dangling'));
    symlinkSync('.', join(folder, 'cycle'));

    expect(chooseFiles(folder)).toMatchObject({
      files: [{ bytes: 128 * 1024, isCutShort: true }],
      skipped: 3,
    });
  });

  test('takes only part of a folder of many files', () => {
    for (let index = 0; index < 250; index++) writeFileSync(join(folder, `${index}`), 'text');

    const { files, isPartial } = chooseFiles(folder);

    expect(files).toHaveLength(200);
    expect(isPartial).toBe(true);
  });
});
