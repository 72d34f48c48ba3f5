/** Files that are damaged or forged, and saves that do not finish. */
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { CacheBuilder } from 'threadcache';
import { loadSnapshot } from 'threadcache/snapshot';
import { describe, expect, test } from 'vitest';
import { observed } from '../cache/fixtures.js';
import { audit } from '../support/audit.js';
import { fakeWallClock, scratchPath } from './files.js';
import { classes, SAMPLES } from './samples.js';

const SEED = Number(process.env.SEED ?? 1);
const RUNS = Number(process.env.RUNS ?? 1500);
const WHOLE = readFileSync(new URL('./format-1.snapshot', import.meta.url));
const SIGNATURE_BYTES = 22;

/** Loads `bytes`, and returns the error if there is one. `inspect` is given the cache. */
async function attempt(path, bytes, inspect = () => {}) {
  const cache = CacheBuilder.newBuilder().concurrencyLevel(1).classes(classes).build();
  writeFileSync(path, bytes);
  const outcome = await loadSnapshot(cache, path, { version: 'é1' }).catch((error) => error);
  audit(cache);
  inspect(cache);
  await cache.close();
  return outcome instanceof Error ? outcome : undefined;
}

function expectOnlySamples(cache) {
  const present = SAMPLES.filter(([key]) => cache.inspect(key));
  expect(cache.size()).toBe(present.length);
  for (const [key, value] of present) expect(cache.getIfPresent(key)).toStrictEqual(value);
}

/** These two follow the manual's account of the format. */
function blocksOf(file) {
  const blocks = [];
  for (let at = SIGNATURE_BYTES; at < file.length; at += 12 + blocks.at(-1).length) {
    blocks.push(file.subarray(at + 8, at + 8 + file.readUInt32LE(at)));
  }
  return blocks;
}

function fileOf(blocks, lengths = blocks.map((block) => block.length)) {
  const word = (value) => Buffer.from(Uint32Array.of(value).buffer);
  let crc = 0;
  const checked = (bytes) => [bytes, word((crc = bytes.length ? crc32(bytes, crc) : crc))];
  const parts = blocks.flatMap((block, i) => [...checked(word(lengths[i])), ...checked(block)]);
  return Buffer.concat([WHOLE.subarray(0, SIGNATURE_BYTES), ...parts]);
}

/** Cuts, overwrites and insertions, with the bytes that make lengths large. */
function edited(original) {
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 0x7f, 0xdd, 0xdf, 0xff));
  const edit = fc.tuple(fc.nat(original.length), fc.array(byte, { maxLength: 5 }), fc.boolean());
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map((edits) => {
    const bytes = [...original];
    for (const [at, added, keepsLength] of edits) {
      bytes.splice(at, keepsLength ? added.length : 2, ...added);
    }
    return Buffer.from(bytes);
  });
}

describe('a bad file', () => {
  const [header, entries, end] = blocksOf(WHOLE);

  test.each([
    ['is empty', Buffer.alloc(0)],
    ['is not a threadcache snapshot', Buffer.from('{"entries": []}')],
    ['has format 2', Buffer.from(WHOLE).fill(2, SIGNATURE_BYTES - 1, SIGNATURE_BYTES)],
    ['is damaged', Buffer.concat([WHOLE, Buffer.of(0)])],
    ['is cut off', fileOf([header, entries])],
    ['is cut off', fileOf([header, entries], [header.length, 2 ** 29])],
    ['has no header', fileOf([end])],
  ])('%s', async (reason, bytes) => {
    const path = scratchPath();
    expect(fileOf([header, entries, end])).toEqual(WHOLE);
    const error = await attempt(path, bytes);
    expect(error.code).toBe('INVALID_SNAPSHOT');
    expect(error.message).toContain(`${path} ${reason}`);
  });

  test('is a folder, or has a class that the cache lacks', async () => {
    const { cache } = observed();
    await expect(loadSnapshot(cache, dirname(scratchPath()))).rejects.toThrow('is not a file');
    const file = new URL('./format-1.snapshot', import.meta.url);
    await expect(loadSnapshot(cache, file, { version: 'é1' })).rejects.toMatchObject({
      code: 'INVALID_SNAPSHOT',
      cause: { message: expect.stringContaining('Point') },
    });
  });

  test('is refused wherever it is cut off or changed, and no wrong value is stored', async () => {
    fakeWallClock();
    const path = scratchPath();
    const cut = fc.nat(WHOLE.length - 1).map((length) => WHOLE.subarray(0, length));
    const damaged = fc.oneof(cut, edited(WHOLE)).filter((bytes) => !bytes.equals(WHOLE));
    const isRefused = fc.asyncProperty(damaged, async (bytes) => {
      expect((await attempt(path, bytes, expectOnlySamples))?.code).toBe('INVALID_SNAPSHOT');
    });
    await fc.assert(isRefused, { seed: SEED, numRuns: RUNS });
  });

  test('with forged checksums loads or is refused, and leaves the cache sound', async () => {
    fakeWallClock();
    const path = scratchPath();
    const isSafe = fc.asyncProperty(edited(entries), async (forged) => {
      const readAll = (cache) => expect([...cache.asMap()]).toHaveLength(cache.size());
      const error = await attempt(path, fileOf([header, forged, end]), readAll);
      if (error && error.code !== 'INVALID_SNAPSHOT') throw error;
    });
    await fc.assert(isSafe, { seed: SEED, numRuns: RUNS });
  });

  test.each([
    ['arrays', Buffer.from('dd01f00000'.repeat(60), 'hex')],
    ['maps', Buffer.from('df01f00000a161'.repeat(60), 'hex')],
  ])('takes no memory for %s that are longer than their bytes', (_, value) => {
    const path = scratchPath();
    const fields = Buffer.from(entries.subarray(0, 37 + entries.readUInt32LE(0)));
    fields.writeUInt32LE(value.length, 4);
    fields.writeUInt32LE(0, 8);
    fields.writeDoubleLE(Infinity, 29);
    fields[12] = 10;
    writeFileSync(path, fileOf([header, Buffer.concat([fields, value]), end]));
    const script = `await loadSnapshot(builder.build(), path, { version: 'é1' })`;
    expect(runScript(script, path).stdout).toBe('INVALID_SNAPSHOT');
  });
});

/** Runs `script` in a process with a small heap. It prints the code of the script's error. */
function runScript(script, path, shellPrefix = '') {
  const source = `
    import { CacheBuilder } from 'threadcache';
    import { loadSnapshot, saveSnapshot } from 'threadcache/snapshot';
    const [builder, path] = [CacheBuilder.newBuilder(), process.argv[1]];
    try { ${script} } catch (error) { process.stdout.write(error.code ?? error.stack); }`;
  const node = [process.execPath, '--max-old-space-size=64', '--input-type=module', '-e', source];
  const options = { encoding: 'utf8', cwd: import.meta.dirname };
  return spawnSync('sh', ['-c', `${shellPrefix} exec "$@"`, 'sh', ...node, path], options);
}

describe('a save that does not finish leaves the previous file', () => {
  const filled = (encode) => `
    class Page {}
    let encodes = 0;
    const cache = builder.classes({ Page: { class: Page, encode: ${encode}, decode: () => new Page() } }).build();
    for (let i = 0; i < 1000; i++) cache.put(i, [new Page(), 'x'.repeat(2000)]);
    await saveSnapshot(cache, path);`;

  test('when it is killed, and the next save clears up', () => {
    const path = scratchPath();
    writeFileSync(path, WHOLE);
    const dying = filled(`() => ++encodes === 1900 && process.kill(process.pid, 'SIGKILL')`);
    expect(runScript(dying, path).signal).toBe('SIGKILL');
    expect([readFileSync(path), readdirSync(dirname(path)).length]).toEqual([WHOLE, 2]);
    expect(runScript(filled('() => 1'), path)).toMatchObject({ status: 0, stdout: '' });
    expect(readdirSync(dirname(path))).toHaveLength(1);
  });

  test('when the system refuses it more room', () => {
    const path = scratchPath();
    writeFileSync(path, WHOLE);
    expect(runScript(filled('() => 1'), path, 'ulimit -f 1500;').stdout).toBe('EFBIG');
    expect([readFileSync(path), readdirSync(dirname(path)).length]).toEqual([WHOLE, 1]);
  });
});
