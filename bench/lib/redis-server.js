import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/**
 * Starts a Redis that saves nothing, on a free loopback port. Returns `{ url, stop }`, or
 * `undefined` when `redis-server` is not installed. It stops by itself when this process exits.
 */
export async function startRedis() {
  const port = await freePort();
  const args = ['--bind', '127.0.0.1', '--port', String(port), '--save', '', '--dir', tmpdir()];
  const server = spawn('redis-server', args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const stop = () => void server.kill();
  process.once('exit', stop);

  return new Promise((resolve, reject) => {
    let log = '';
    server.stdout.on('data', (text) => {
      log += text;
      if (log.includes('Ready to accept')) resolve({ url: `redis://127.0.0.1:${port}`, stop });
    });
    server.once('error', (error) => (error.code === 'ENOENT' ? resolve(undefined) : reject(error)));
    server.once('exit', () => reject(new Error(`redis-server did not start:\n${log}`)));
  });
}
