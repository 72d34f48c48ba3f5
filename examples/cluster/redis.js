import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';

/** Starts a Redis on a free loopback port, for as long as this process runs. Returns its url. */
export async function startRedis(folder) {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');

  const args = ['--bind', '127.0.0.1', '--port', String(port), '--save', '', '--dir', folder];
  const server = spawn('redis-server', args, { stdio: ['ignore', 'pipe', 'inherit'] });
  process.once('exit', () => server.kill());
  await new Promise((resolve, reject) => {
    let log = '';
    server.stdout.on('data', (text) => (log += text).includes('Ready to accept') && resolve());
    server.once('exit', () => reject(new Error(`redis-server did not start:\n${log}`)));
    server.once('error', () => reject(new Error('Install redis-server, or set REDIS_URL.')));
  });
  server.unref();
  server.stdout.unref();
  return `redis://127.0.0.1:${port}`;
}
