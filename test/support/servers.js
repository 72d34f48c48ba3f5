// Real servers for tests, on free loopback ports. Whoever starts one stops it.

import { execFile, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

const HOST = '127.0.0.1';
const START_ATTEMPTS = 5;

const running = new Set();
process.once('exit', () => running.forEach((child) => child.kill('SIGKILL')));

/**
 * Says whether 'redis-server' or 'memcached' is installed. If it is not, this says so loudly, or
 * throws when THREADCACHE_REQUIRE_SERVERS=1.
 */
export function hasServer(command) {
  if (spawnSync(command, ['--version']).status === 0) return true;
  if (process.env.THREADCACHE_REQUIRE_SERVERS === '1') {
    throw new Error(`${command} is not installed, and THREADCACHE_REQUIRE_SERVERS=1 requires it.`);
  }
  const rule = '!'.repeat(80);
  const advice = `${command} is not installed (apt-get install ${command})`;
  process.stderr.write(`\n${rule}\nTESTS SKIPPED: ${advice}\n${rule}\n\n`);
  return false;
}

export async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Resolves to the child once it prints `readyText`, which it does only if it got its port. */
function launch(command, args, readyText) {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'] });
  running.add(child);
  return new Promise((resolve, reject) => {
    let log = '';
    const read = (text) => {
      if (log.includes(readyText)) return;
      log += text;
      if (log.includes(readyText)) resolve(child);
    };
    child.stdout.on('data', read);
    child.stderr.on('data', read);
    child.once('error', reject);
    child.once('exit', () => {
      running.delete(child);
      reject(new Error(`${command} did not start:\n${log}`));
    });
  });
}

/** Another test may take a free port first, so this tries several. */
async function startOnFreePort(launchAt) {
  for (let attempt = 1; ; attempt++) {
    const port = await freePort();
    try {
      return controlsOf(await launchAt(port), port, launchAt);
    } catch (error) {
      if (attempt === START_ATTEMPTS) throw error;
    }
  }
}

function controlsOf(firstChild, port, launchAt) {
  let child = firstChild;
  const stop = async () => {
    if (running.has(child) && child.kill('SIGKILL')) await once(child, 'exit');
  };
  return {
    port,
    stop,
    /** Starts it again on the same port, empty. */
    async restart() {
      await stop();
      child = await launchAt(port);
    },
    /** Makes it hang: connections are accepted, and nothing is answered. */
    pause: () => void child.kill('SIGSTOP'),
    resume: () => void child.kill('SIGCONT'),
  };
}

function launchRedis(port, args) {
  const common = ['--bind', HOST, '--port', String(port), '--save', ''];
  // A file name of its own, so that no stray dump.rdb is loaded.
  const files = ['--dir', tmpdir(), '--dbfilename', `threadcache-${port}.rdb`];
  return launch('redis-server', [...common, ...files, ...args], 'Ready to accept');
}

/** Returns `{ url, port, stop, restart, pause, resume }`. `args` go to redis-server. */
export async function startRedis(args = []) {
  const server = await startOnFreePort((port) => launchRedis(port, args));
  return { ...server, url: `redis://${HOST}:${server.port}` };
}

/** Returns `{ url, nodes, stop }` for three primaries. Each node is like `startRedis`'s result. */
export async function startRedisCluster() {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-cluster-'));
  const busPorts = new Map();
  const startNode = async () => {
    const server = await startOnFreePort(async (port) => {
      if (!busPorts.has(port)) busPorts.set(port, String(await freePort()));
      return launchRedis(port, [
        ...['--cluster-enabled', 'yes', '--cluster-port', busPorts.get(port)],
        ...['--cluster-config-file', join(folder, `${port}.conf`)],
      ]);
    });
    return { ...server, url: `redis://${HOST}:${server.port}` };
  };
  const nodes = await Promise.all([startNode(), startNode(), startNode()]);
  const ask = async ({ port }, ...words) => {
    const args = ['-h', HOST, '-p', port, 'cluster', ...words].map(String);
    return (await promisify(execFile)('redis-cli', args)).stdout;
  };
  const firstSlots = [0, 5461, 10923, 16384];
  for (const [i, node] of nodes.entries()) {
    await ask(node, 'addslotsrange', firstSlots[i], firstSlots[i + 1] - 1);
    await ask(node, 'set-config-epoch', i + 1);
  }
  for (const [i, node] of nodes.entries()) {
    const { port } = nodes[(i + 1) % nodes.length];
    await ask(node, 'meet', HOST, port, busPorts.get(port));
  }
  for (const node of nodes) {
    while (!(await ask(node, 'info')).includes('cluster_state:ok')) await sleep(100);
  }
  const stop = async () => {
    await Promise.all(nodes.map((node) => node.stop()));
    rmSync(folder, { recursive: true, force: true });
  };
  return { url: nodes[0].url, nodes, stop };
}

/** Like `startRedis`. The url is `host:port`, as @keyv/memcache takes it. */
export async function startMemcached() {
  const server = await startOnFreePort((port) => {
    const args = ['-l', HOST, '-p', String(port), '-U', '0', '-u', userInfo().username, '-vv'];
    return launch('memcached', args, 'server listening');
  });
  return { ...server, url: `${HOST}:${server.port}` };
}

/**
 * Stands between clients and the Redis on `port`, so that a test can hold back or cut their traffic.
 * Each of `links` is one connection, with `isSubscriber`, `up` and `down`, and `cut()`.
 */
export async function startProxy(port) {
  const links = new Set();
  const proxy = {
    /** Where new connections go. */
    targetPort: port,
    /** How many connections have been made to it. */
    accepted: 0,
    isRefusing: false,
    /** Cuts every connection that tries to subscribe. */
    isRefusingSubscribers: false,
    links: (isSubscriber) => [...links].filter((link) => link.isSubscriber === isSubscriber),
  };
  const server = createServer({ noDelay: true }, (client) => {
    proxy.accepted++;
    if (proxy.isRefusing) return void client.destroy();
    const upstream = connect({ host: HOST, port: proxy.targetPort, noDelay: true });
    const cut = () => {
      links.delete(link);
      client.destroy();
      upstream.destroy();
    };
    const link = { isSubscriber: false, cut };
    client.on('data', (bytes) => {
      link.isSubscriber ||= /\r\nsubscribe\r\n/i.test(bytes.toString('latin1'));
      if (link.isSubscriber && proxy.isRefusingSubscribers) cut();
    });
    link.up = valve(client, upstream, port);
    link.down = valve(upstream, client);
    links.add(link);
    for (const socket of [client, upstream]) socket.on('error', cut).on('close', cut);
  });
  await once(server.listen(0, HOST), 'listening');
  proxy.url = `redis://${HOST}:${server.address().port}`;
  proxy.stop = async () => {
    links.forEach((link) => link.cut());
    await once(server.close(), 'close');
  };
  return proxy;
}

/** One direction of a link. `hold()` resolves once something has been held back. */
function valve(from, to, port) {
  let held;
  let onHeld;
  from.on('data', (bytes) => {
    if (!held) return void to.write(bytes);
    held.push(bytes);
    onHeld();
  });
  return {
    hold() {
      held = [];
      return new Promise((resolve) => (onHeld = resolve));
    },
    heldText: () => Buffer.concat(held).toString('latin1'),
    release() {
      to.write(Buffer.concat(held));
      held = undefined;
    },
    /** Delivers what was held on a new connection, as a slow network might after the sender gave up. */
    async replay() {
      const late = connect({ host: HOST, port });
      await once(late.end(Buffer.concat(held)).resume(), 'close');
    },
  };
}
