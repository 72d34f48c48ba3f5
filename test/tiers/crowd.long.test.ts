import { describe, test } from 'vitest';
import { hasServer } from '../support/servers.js';
import { expectOneLoadPerKey, unique, useRedis } from './helpers.js';

describe.skipIf(!hasServer('redis-server'))('in front of one Redis', () => {
  const redis = useRedis();

  test('3 processes of 2 threads each load 200 keys once', async () => {
    await expectOneLoadPerKey({ url: redis.url, prefix: unique() });
  });
});
