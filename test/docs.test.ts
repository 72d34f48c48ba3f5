/**
 * Runs every js and ts block of the manual in a process of its own, and checks the manual's links.
 *
 * A block whose first line is `// name.js` is written under that name. If another block of the page
 * mentions that file, it runs as that block's import or worker, and not by itself.
 */
import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, parse, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { hasServer, startMemcached, startRedis } from './support/servers.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const FENCE = /^( *)```(\w*).*\n([^]*?)^\1```$/gm;
const FILE_NAME = /^\/\/ ([\w.-]+\.[cm]?[jt]s)(?::|$)/;
const BLOCK_TIMEOUT_MS = 45_000;
const SERVERS = [
  { variable: 'REDIS_URL', command: 'redis-server', start: startRedis },
  { variable: 'MEMCACHED_URL', command: 'memcached', start: startMemcached },
];

const pages = ['.', 'docs'].flatMap((folder) =>
  fs
    .readdirSync(join(ROOT, folder))
    .filter((name) => name.endsWith('.md'))
    .map((name) => join(folder, name)),
);

const read = (page) => fs.readFileSync(resolve(ROOT, page), 'utf8').replaceAll('\r\n', '\n');

function blocksOf(text) {
  return [...text.matchAll(FENCE)]
    .filter(([, , language]) => language === 'js' || language === 'ts')
    .map(({ 2: language, 3: code, index }) => {
      const line = text.slice(0, index).split('\n').length;
      const name = FILE_NAME.exec(code.trimStart().split('\n')[0])?.[1];
      return { line, code, file: name ?? `line-${line}.${language}` };
    });
}

/** TypeScript imports `name.ts` as `name.js`, so the extension may differ. */
function mentions(block, other) {
  const file = new RegExp(`['"/]${parse(other.file).name}\\.[cm]?[jt]s['"]`);
  return block !== other && file.test(block.code);
}

/** A block and all that it imports or starts. */
function programOf(block, blocks) {
  const program = new Set([block]);
  for (const part of program) {
    for (const other of blocks) if (mentions(part, other)) program.add(other);
  }
  return [...program];
}

/** As GitHub names them. */
function anchorsOf(text) {
  const anchors = new Set();
  for (const [, heading] of text.replace(FENCE, '').matchAll(/^#+ (.*)$/gm)) {
    const words = heading.toLowerCase().replace(/[^\p{L}\p{N} _-]/gu, '');
    const slug = words.replaceAll(' ', '-');
    let anchor = slug;
    for (let repeat = 1; anchors.has(anchor); repeat++) anchor = `${slug}-${repeat}`;
    anchors.add(anchor);
  }
  return anchors;
}

function brokenLinksOf(page) {
  const prose = read(page)
    .replace(FENCE, '')
    .replace(/`[^`\n]*`/g, '');
  return [...prose.matchAll(/\]\(([^)\s]+)\)/g)]
    .map(([, link]) => link)
    .filter((link) => {
      if (/^\w+:/.test(link)) return false;
      const [path, anchor] = link.split('#');
      const target = path ? resolve(ROOT, dirname(page), path) : page;
      if (path && !fs.existsSync(target)) return true;
      return anchor !== undefined && !anchorsOf(read(target)).has(anchor);
    });
}

// The examples run in a project of their own, which finds threadcache and its peers as installed.
let scratch;
const folderOf = (page) => join(scratch, 'project', parse(page).name);

beforeAll(() => {
  scratch = fs.mkdtempSync(join(tmpdir(), 'threadcache-docs-'));
  fs.mkdirSync(join(scratch, 'project/node_modules'), { recursive: true });
  fs.writeFileSync(join(scratch, 'project/package.json'), '{ "type": "module" }');
  fs.symlinkSync(ROOT, join(scratch, 'project/node_modules/threadcache'), 'junction');
  fs.symlinkSync(join(ROOT, 'node_modules'), join(scratch, 'node_modules'), 'junction');
});

afterAll(() => fs.rmSync(scratch, { recursive: true, force: true }));

describe.for(pages)('%s', (page) => {
  // The recipes for hosts need those hosts, so test/hosts runs them.
  const blocks = page === join('docs', 'hosts.md') ? [] : blocksOf(read(page));
  const programs = blocks
    .filter((block) => !blocks.some((other) => mentions(other, block)))
    .map((block) => programOf(block, blocks));

  beforeAll(() => {
    fs.mkdirSync(folderOf(page));
    for (const { file, code } of blocks) {
      fs.writeFileSync(join(folderOf(page), file), code, { flag: 'wx' });
    }
  });

  test('has no broken link, and no example that is left out', () => {
    expect(brokenLinksOf(page)).toEqual([]);
    expect(new Set(programs.flat())).toEqual(new Set(blocks));
  });

  for (const program of programs) {
    const [{ line, file }] = program;
    const needs = SERVERS.filter(({ variable }) =>
      program.some(({ code }) => code.includes(variable)),
    );
    const canRun = needs.every(({ command }) => hasServer(command));

    test.runIf(canRun).concurrent(`runs the example at line ${line}`, async (context) => {
      const env = { ...process.env };
      for (const { variable, start } of needs) {
        const server = await start();
        context.onTestFinished(server.stop);
        env[variable] = server.url;
      }
      const flags = program.some((block) => block.file.endsWith('ts')) ? ['--import', 'tsx'] : [];
      const { stderr } = await promisify(execFile)(process.execPath, [...flags, file], {
        cwd: folderOf(page),
        env,
        timeout: BLOCK_TIMEOUT_MS,
      });
      context.expect(stderr).not.toMatch(/\) threadcache:/);
    });
  }
});

test('docs/errors-and-limits.md has a remedy for every error code', () => {
  const codes = [...read('src/support/errors.ts').matchAll(/^ {2}\| '(\w+)'/gm)];
  const rows = [...read('docs/errors-and-limits.md').matchAll(/^\| `([A-Z_]+)` /gm)];
  expect(codes.length).toBeGreaterThan(0);
  expect(rows.map(([, code]) => code).sort()).toEqual(codes.map(([, code]) => code).sort());
});
