import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

/**
 * Starts a Redis that saves nothing, on a free loopback port. Returns `{ url, stop }`, or
 * `undefined` when `redis-server` is not installed. It stops by itself when this process exits.
 */
export async function startRedis(): Promise<{ url: string; stop(): void } | undefined> {
  const port = await freePort();
  const args = ['--bind', '127.0.0.1', '--port', String(port), '--save', '', '--dir', tmpdir()];
  const server = spawn('redis-server', args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const stop = () => void server.kill();
  process.once('exit', stop);

  return new Promise((resolve, reject) => {
    let log = '';
    server.stdout.on('data', (text: Buffer) => {
      log += text;
      if (log.includes('Ready to accept')) resolve({ url: `redis://127.0.0.1:${port}`, stop });
    });
    server.once('error', (error: NodeJS.ErrnoException) =>
      error.code === 'ENOENT' ? resolve(undefined) : reject(error),
    );
    server.once('exit', () => reject(new Error(`redis-server did not start:\n${log}`)));
  });
}
