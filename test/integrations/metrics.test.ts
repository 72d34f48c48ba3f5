import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { AggregatorRegistry, Gauge, Registry } from 'prom-client';
import { CacheBuilder, SimpleForwardingCache } from 'threadcache';
import { exportToOpenTelemetry, exportToPrometheus } from 'threadcache/metrics';
import { FakeTicker } from 'threadcache/testing';
import { describe, expect, test } from 'vitest';
import { expectFailure } from '../support/failure.js';
import { closing, uniqueName } from '../support/threads.js';

const AWKWARD_NAME = 'a "b" \\ c,d:\né';

/** A cache with 2 entries, 5 hits, 4 misses, 3 loads, 1 failure, 1 eviction and 1 s of loading. */
function usedCache() {
  const ticker = new FakeTicker();
  const cache = CacheBuilder.newBuilder()
    .maximumSize(2)
    .ticker(ticker)
    .recordStats()
    .build((key) => {
      ticker.advance(250);
      if (key === 'bad') throw new Error('no');
      return key;
    });
  for (const key of 'abcccccc') cache.getSync(key);
  expect(() => cache.getSync('bad')).toThrow('no');
  return cache;
}

/** Exports a shared name as each evaluation of a module would. The last cache has 2 entries. */
function exportAgain(exportAs) {
  const name = uniqueName();
  const build = (name, size) =>
    closing(CacheBuilder.newBuilder().shared(name, { replace: true }).maximumSize(size).build());
  const stops = [exportAs(build(name, 1)), exportAs(new SimpleForwardingCache(build(name, 1)))];
  const last = build(name, 2);
  last.putAll(Object.entries({ a: 1, b: 2 }));
  exportAs(last);
  for (const stop of stops) stop();
  for (const other of [
    last,
    new SimpleForwardingCache(last),
    build(uniqueName(), 2),
    usedCache(),
  ]) {
    expectFailure(() => exportAs(other), 'INVALID_OPTION', 'already reports');
  }
}

describe('Prometheus', () => {
  const samplesIn = async (registry) => (await registry.metrics()).match(/^cache_.*/gm) ?? [];

  test("reports under Micrometer's names, with the cache's name escaped", async () => {
    const [cache, registry] = [usedCache(), new Registry()];
    exportToPrometheus(cache, { name: AWKWARD_NAME, registry });
    const label = String.raw`cache="a \"b\" \\ c,d:\n` + 'é"';
    expect(await samplesIn(registry)).toEqual([
      `cache_size{${label}} 2`,
      `cache_gets_total{${label},result="hit"} 5`,
      `cache_gets_total{${label},result="miss"} 4`,
      `cache_load_total{${label},result="success"} 3`,
      `cache_load_total{${label},result="failure"} 1`,
      `cache_load_duration_seconds{${label}} 1`,
      `cache_evictions_total{${label}} 1`,
      `cache_memory_used_bytes{${label}} ${cache.memoryUsage().used}`,
      `cache_memory_allocated_bytes{${label}} ${cache.memoryUsage().allocated}`,
    ]);
    expect(await registry.metrics()).toContain('# TYPE cache_gets_total counter');
  });

  test('caches share a registry, and leave it when unregistered or closed', async () => {
    const registry = new Registry();
    const caches = [usedCache(), usedCache(), usedCache()];
    const stops = caches.map((cache, i) => exportToPrometheus(cache, { name: `${i}`, registry }));
    stops[0]();
    await caches[1].close();
    caches[2].invalidateAll();
    const sizes = (await samplesIn(registry)).filter((line) => line.startsWith('cache_size'));
    expect(sizes).toEqual(['cache_size{cache="2"} 0']);
    for (const stop of stops) stop();
    expect(registry.getMetricsAsArray()).toEqual([]);

    exportToPrometheus(caches[0], { name: '0', registry });
    stops[0]();
    expect(await samplesIn(registry)).toContain('cache_size{cache="0"} 2');
  });

  test('works with OpenMetrics, default labels, resets and cluster aggregation', async () => {
    const registry = new Registry();
    registry.setDefaultLabels({ app: 'shop' });
    const stop = exportToPrometheus(usedCache(), { name: 'a', registry });
    registry.resetMetrics();
    const json = await registry.getMetricsAsJSON();
    expect(await AggregatorRegistry.aggregate([json, json]).metrics()).toMatch(/cache_size\S+ 4/);

    registry.setContentType(Registry.OPENMETRICS_CONTENT_TYPE);
    expect(await samplesIn(registry)).toContain('cache_evictions_total{cache="a",app="shop"} 1');
    stop();
    expect(registry.getMetricsAsArray()).toEqual([]);
  });

  test('takes a newer object of a shared name in place of the earlier one', async () => {
    const registry = new Registry();
    exportAgain((cache) => exportToPrometheus(cache, { name: 'a', registry }));
    expect((await registry.metrics()).match(/^cache_size.*/gm)).toEqual([
      'cache_size{cache="a"} 2',
    ]);
  });

  test('refuses what would clash, and leaves the registry as it was', () => {
    const [cache, registry, other] = [usedCache(), new Registry(), new Registry()];
    const refused = (options, why) =>
      expectFailure(() => exportToPrometheus(cache, options), 'INVALID_OPTION', why);
    exportToPrometheus(cache, { name: 'a', registry });
    refused({ name: 'a', registry }, "already reports a cache named 'a'");
    refused({ name: 'a' }, 'registry');
    refused({ registry: other }, 'name');
    refused(undefined, '{ name, registry }');
    new Gauge({ name: 'cache_evictions_total', help: 'Mine', registers: [other] });
    refused({ name: 'a', registry: other }, 'cache_evictions_total');
    expect(other.getMetricsAsArray()).toHaveLength(1);
  });
});

describe('OpenTelemetry', () => {
  class OnDemandReader extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  }

  function setUp() {
    const reader = new OnDemandReader();
    const meter = new MeterProvider({ readers: [reader] }).getMeter('test');
    async function collect() {
      const { resourceMetrics, errors } = await reader.collect();
      expect(errors).toEqual([]);
      return resourceMetrics.scopeMetrics
        .flatMap(({ metrics }) => metrics)
        .flatMap(({ descriptor: { name, unit }, isMonotonic, dataPoints }) =>
          dataPoints.map(({ attributes, value }) => [name, unit, !!isMonotonic, attributes, value]),
        );
    }
    return { meter, collect };
  }

  test("reports under Micrometer's names", async () => {
    const { meter, collect } = setUp();
    const used = usedCache();
    const cache = AWKWARD_NAME;
    exportToOpenTelemetry(used, { name: cache, meter });
    expect(await collect()).toEqual([
      ['cache.size', '', false, { cache }, 2],
      ['cache.gets', '', true, { cache, result: 'hit' }, 5],
      ['cache.gets', '', true, { cache, result: 'miss' }, 4],
      ['cache.load', '', true, { cache, result: 'success' }, 3],
      ['cache.load', '', true, { cache, result: 'failure' }, 1],
      ['cache.load.duration', 's', false, { cache }, 1],
      ['cache.evictions', '', true, { cache }, 1],
      ['cache.memory.used', 'By', false, { cache }, used.memoryUsage().used],
      ['cache.memory.allocated', 'By', false, { cache }, used.memoryUsage().allocated],
    ]);
  });

  test('takes a newer object of a shared name in place of the earlier one', async () => {
    const { meter, collect } = setUp();
    exportAgain((cache) => exportToOpenTelemetry(cache, { name: 'a', meter }));
    const sizes = (await collect()).filter(([name]) => name === 'cache.size');
    expect(sizes).toEqual([['cache.size', '', false, { cache: 'a' }, 2]]);
  });

  test('caches share a meter, and are no longer read once unregistered or closed', async () => {
    const { meter, collect } = setUp();
    const caches = [usedCache(), usedCache(), usedCache()];
    const stops = caches.map((cache, i) => exportToOpenTelemetry(cache, { name: `${i}`, meter }));
    expectFailure(() => exportToOpenTelemetry(caches[0], { name: '2', meter }), 'INVALID_OPTION');
    stops[0]();
    await caches[1].close();
    expect(new Set((await collect()).map((point) => point[3].cache))).toEqual(new Set(['2']));
  });
});
