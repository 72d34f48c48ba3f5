import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { CacheBuilder } from 'threadcache';
import { FakeTicker } from 'threadcache/testing';
import { expect, test } from 'vitest';
import { audit } from '../support/audit.js';

const recording = process.env.GUAVA_RECORDING ?? new URL('./scenarios.jsonl.gz', import.meta.url);
const scenarios = gunzipSync(readFileSync(recording))
  .toString()
  .trim()
  .split('\n')
  .map((line) => JSON.parse(line));

const PLAIN_OPTIONS = [
  'maximumSize',
  'maximumWeight',
  'expireAfterWrite',
  'expireAfterAccess',
  'refreshAfterWrite',
];

/** The recorder's loader: every value is the next number, and a reload ends when it is told to. */
function recordedLoader(hasLoadAll, calls, reloads) {
  let next = 1000;
  const loader = {
    load(key) {
      calls.push(['load', key]);
      if (key === 'bad') throw new Error('bad key');
      return next++;
    },
    reload(key, old) {
      calls.push(['reload', key, old]);
      return new Promise((resolve) => reloads.push(() => resolve(next++)));
    },
  };
  const loadAll = (keys) => {
    calls.push(['loadAll', [...keys]]);
    return new Map(keys.map((key) => [key, next++]));
  };
  return hasLoadAll ? { ...loader, loadAll } : loader;
}

async function resultOf(cache, op, args) {
  const [target, method] = op.startsWith('asMap.') ? [cache.asMap(), op.slice(6)] : [cache, op];
  try {
    const result = await target[method](...args);
    return result instanceof Map ? [...result] : (result ?? null);
  } catch (error) {
    if (error.message === 'bad key') return 'error';
    throw error;
  }
}

async function replay({ config, steps }, builder) {
  const ticker = new FakeTicker();
  const [calls, reloads, removals] = [[], [], []];
  builder = builder
    .concurrencyLevel(1)
    .evictionPolicy('lru')
    .recordStats()
    .ticker(ticker)
    .removalListener(({ key, value, cause }) => removals.push([key, value, cause]));
  for (const name of PLAIN_OPTIONS) if (name in config) builder = builder[name](config[name]);
  if ('maximumWeight' in config) builder = builder.weigher((_, value) => value % 7);
  const cache = builder.build(recordedLoader(config.loadAll, calls, reloads));

  for (const [index, step] of steps.entries()) {
    ticker.advance(step.at - ticker.read());
    const pending = resultOf(cache, step.op, step.args);
    for (const finish of reloads.splice(0)) finish();
    const result = await pending;
    await new Promise(process.nextTick);
    cache.cleanUp();
    const stats = cache.stats();
    const seen = {
      ...step,
      result,
      loaderCalls: calls.splice(0),
      removals: removals.splice(0).sort(),
      size: cache.size(),
      stats: [
        stats.hitCount,
        stats.missCount,
        stats.loadSuccessCount,
        stats.loadExceptionCount,
        stats.evictionCount,
      ],
    };
    const expected = { ...step, removals: step.removals.toSorted() };
    expect(seen, `step ${index} under ${JSON.stringify(config)}`).toEqual(expected);
  }
  audit(cache);
  await cache.close();
}

test.each(scenarios)('does what Guava did with seed $seed', async (scenario) => {
  await replay(scenario, CacheBuilder.newBuilder());
  await replay(scenario, CacheBuilder.newBuilder().frozenValues());
});
