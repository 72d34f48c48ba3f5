import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { hasServer, startRedis } from '../support/servers.js';
import { forThisTest, runScript } from './helpers.js';

/** A port that refuses connections. Unlike a stopped server's, no other test can take it meanwhile. */
async function refusingUrl({ port }) {
  const socket = connect({ host: '127.0.0.1', port, localAddress: '127.0.0.1' });
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  return `redis://127.0.0.1:${socket.localPort}`;
}

describe.skipIf(!hasServer('redis-server'))('with a tiered cache that is never closed', () => {
  test.each(['works', 'is down', 'hangs'])(
    'a script ends by itself, after its calls, when Redis %s',
    async (state) => {
      const redis = await forThisTest(startRedis());
      const url = state === 'is down' ? await refusingUrl(redis) : redis.url;
      if (state === 'hangs') redis.pause();
      const timeout = state === 'hangs' ? 200 : 20_000;
      const output = await runScript(`
        import { CacheBuilder } from 'threadcache';
        import { redisTier } from 'threadcache/redis';
        import { tiered } from 'threadcache/tiered';
        const tier = redisTier({ url: '${url}', prefix: 'p', timeout: ${timeout} });
        const cache = tiered(CacheBuilder.newBuilder().onError(() => {}), tier, String);
        cache.get(1).then(async (value) => {
          console.log(value, await cache.put(2, 2).then(() => 'written', (error) => error.code));
        });`);
      expect(output).toBe(state === 'works' ? '1 written' : '1 TIER_UNAVAILABLE');
    },
  );
});
