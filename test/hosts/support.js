// Projects as a user would have them, made of the recipes in docs/hosts.md and of fixtures/.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const HERE = import.meta.dirname;
const PATIENCE_MS = 120_000;

export const installed = (path) => join(HERE, 'node_modules', path);
export const NODE = process.execPath;
/** Watt and `reusePort` need Node 22 or later. On an older one, give its path in this variable. */
export const NODE_22 = process.env.NODE_22 ?? NODE;

const ENVIRONMENT = {
  ...process.env,
  NODE_TEST_CONTEXT: undefined,
  FORCE_COLOR: undefined,
  NO_COLOR: '1',
  // No host may report on its use, or look for updates.
  DO_NOT_TRACK: '1',
  DENO_NO_UPDATE_CHECK: '1',
  NEXT_TELEMETRY_DISABLED: '1',
  NEXT_IGNORE_INCORRECT_LOCKFILE: '1',
};

export const PAGE = readFileSync(join(HERE, '../../docs/hosts.md'), 'utf8');
const BLOCK = /^```(?:js|ts|jsonc)\n\/\/ (\S+)\n([^]*?)^```$/gm;
/** The code blocks of the page, by the file name on their first line. */
export const recipes = new Map([...PAGE.matchAll(BLOCK)].map(([, name, code]) => [name, code]));

/** A folder that lasts as long as the test `t`. It lies here, so that it finds node_modules. */
export class Project {
  #started = [];

  constructor(t, { fixtures = [], fromPage = [], type = 'module' }) {
    mkdirSync(join(HERE, 'scratch'), { recursive: true });
    this.folder = mkdtempSync(join(HERE, 'scratch', 'app-'));
    this.write('package.json', JSON.stringify({ name: 'app', private: true, type }));
    for (const name of fromPage) this.write(name, recipes.get(name));
    for (const name of fixtures) {
      cpSync(join(HERE, 'fixtures', name), this.folder, { recursive: true });
    }
    t.after(async () => {
      await Promise.all(this.#started.map((program) => program.stop()));
      rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
    });
  }

  write(name, content) {
    const path = join(this.folder, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content);
  }

  copy(name, newName) {
    cpSync(join(this.folder, name), join(this.folder, newName));
  }

  edit(name, before, after) {
    const content = readFileSync(join(this.folder, name), 'utf8');
    assert.ok(content.includes(before), `${name} lacks ${before}`);
    this.write(name, content.replace(before, after));
  }

  /** Resolves to `{ code, stdout, stderr }` once the program has ended by itself. */
  run(command, env) {
    return this.#start(command, env).ended;
  }

  /** As `run`, for a program that must succeed. Resolves to all that it printed. */
  async succeed(command, env) {
    const { code, stdout, stderr } = await this.run(command, env);
    assert.equal(code, 0, stdout + stderr);
    assert.doesNotMatch(stderr, /threadcache:/);
    return stdout + stderr;
  }

  /** Starts a server, which is to listen on loopback at `PORT`. */
  async serve(command, env) {
    const port = await freePort();
    const program = this.#start(command, { ...env, PORT: port });
    const request = (path) => {
      assert.ok(program.isRunning(), program.output());
      return getOnce(port, path);
    };
    return {
      output: program.output,
      stop: program.stop,
      /** Asks until `accept` takes the JSON of an answer, and resolves to that. */
      async askUntil(path, accept) {
        let last;
        for (const end = Date.now() + PATIENCE_MS / 2; Date.now() < end; await sleep(20)) {
          last = await request(path);
          if (last === undefined) continue;
          assert.equal(last.status, 200, `${last.body.slice(0, 500)}\n${program.output()}`);
          if (accept(JSON.parse(last.body))) return JSON.parse(last.body);
        }
        assert.fail(`The last answer was ${last?.body}\n${program.output()}`);
      },
    };
  }

  #start([file, ...args], env) {
    const child = spawn(file, args, {
      cwd: this.folder,
      env: { ...ENVIRONMENT, ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
      // A group of its own, so that its children can be ended with it.
      detached: true,
    });
    let [stdout, stderr, isRunning] = ['', '', true];
    child.stdout.on('data', (data) => (stdout += data));
    child.stderr.on('data', (data) => (stderr += data));
    const stop = () => {
      if (isRunning) process.kill(-child.pid, 'SIGKILL');
      return ended;
    };
    const timer = setTimeout(stop, PATIENCE_MS);
    const ended = once(child, 'close')
      .then(([code]) => ({ code, stdout, stderr }))
      .finally(() => {
        isRunning = false;
        clearTimeout(timer);
      });
    const program = { ended, stop, output: () => stdout + stderr, isRunning: () => isRunning };
    this.#started.push(program);
    return program;
  }
}

/** Asks a server until `count` threads have answered. All must have seen the same load. */
export async function assertThreadsShare(server, path, count) {
  const threads = new Set();
  const loads = new Set();
  await server.askUntil(path, ({ threadId, user }) => {
    assert.equal(typeof user.loadId, 'string');
    loads.add(user.loadId);
    return threads.add(threadId).size >= count;
  });
  assert.equal(loads.size, 1);
  assert.doesNotMatch(server.output(), /threadcache:/);
}

/** On a new connection, so that any thread may take it. Undefined if nothing listens yet. */
async function getOnce(port, path) {
  try {
    const [response] = await once(get({ host: '127.0.0.1', port, path, agent: false }), 'response');
    return { status: response.statusCode, body: await text(response) };
  } catch (error) {
    if (error.code !== 'ECONNREFUSED') throw error;
  }
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return String(port);
}
