import Keyv from 'keyv';
import { CacheBuilder } from 'threadcache';
import { redisTier } from 'threadcache/redis';
import { keyvTier, tiered } from 'threadcache/tiered';
import { expect, test } from 'vitest';
import { runScript } from './helpers.js';

// Nothing here connects: a tier does so only once a cache has been built on it.
const url = 'redis://127.0.0.1:1';
const builder = CacheBuilder.newBuilder();
const tier = keyvTier(new Keyv());

test.each([
  [/takes \{ url/, () => redisTier(url)],
  [/either url/, () => redisTier({ prefix: 'p' })],
  [/not both/, () => redisTier({ url, client: {}, prefix: 'p' })],
  [/needs a prefix/, () => redisTier({ url })],
  [/needs a prefix/, () => redisTier({ url, prefix: '' })],
  [/needs a prefix/, () => redisTier({ url, prefix: '\ud800' })],
  [/needs a url like/, () => redisTier({ url: '', prefix: 'p' })],
  [/needs a url like/, () => redisTier({ url: 'redis://', prefix: 'p' })],
  [/needs a url like/, () => redisTier({ url: '127.0.0.1:1', prefix: 'p' })],
  [/needs a url like/, () => redisTier({ url: 'redis://:100%@127.0.0.1:1', prefix: 'p' })],
  [/createClient/, () => redisTier({ client: null, prefix: 'p' })],
  [/no option 'tll'/, () => redisTier({ url, prefix: 'p', tll: '1h' })],
  [/ttl/, () => redisTier({ url, prefix: 'p', ttl: 0 })],
  [/ttl/, () => redisTier({ url, prefix: 'p', ttl: '100' })],
  [/timeout/, () => redisTier({ url, prefix: 'p', timeout: Infinity })],
  [/lease/, () => redisTier({ url, prefix: 'p', lease: 0 })],
  [/takes a Keyv/, () => keyvTier(undefined)],
  [/no option 'prefix'/, () => keyvTier(new Keyv(), { prefix: 'p' })],
  [/without calling build/, () => tiered(builder.build(), tier)],
  [/redisTier\(options\) or keyvTier/, () => tiered(builder, new Keyv())],
  [/weakValues/, () => tiered(builder.weakValues(), tier)],
  [/loader/i, () => tiered(builder, tier, 'load')],
])('bad option %#: %s', (message, call) => {
  expect(call).toThrow(message);
  expect(call).toThrow(expect.objectContaining({ code: 'INVALID_OPTION' }));
});

test('only threadcache/redis loads redis', async () => {
  const output = await runScript(`
    import { createRequire } from 'node:module';
    const { cache } = createRequire(process.cwd() + '/');
    const isLoaded = () => Object.keys(cache).some((path) => /node_modules.@?redis/.test(path));
    await import('threadcache');
    await import('threadcache/tiered');
    const before = isLoaded();
    await import('threadcache/redis');
    console.log(before, isLoaded());`);
  expect(output).toBe('false true');
});
