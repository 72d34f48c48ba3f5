import { CacheStats, SimpleStatsCounter } from 'threadcache';
import { expect, test } from 'vitest';
import { expectFailure } from '../support/failure.js';

test('rates and totals follow from the counts', () => {
  expect(JSON.parse(JSON.stringify(new CacheStats(30, 10, 6, 2, 100, 5)))).toEqual({
    hitCount: 30,
    missCount: 10,
    loadSuccessCount: 6,
    loadExceptionCount: 2,
    totalLoadTime: 100,
    evictionCount: 5,
    requestCount: 40,
    hitRate: 0.75,
    missRate: 0.25,
    loadCount: 8,
    loadExceptionRate: 0.25,
    averageLoadPenalty: 12.5,
  });
});

test('with nothing counted, no rate is NaN', () => {
  const { hitRate, missRate, loadExceptionRate, averageLoadPenalty } = new CacheStats();
  expect([hitRate, missRate, loadExceptionRate, averageLoadPenalty]).toEqual([1, 0, 0, 0]);
});

test('snapshots add, and subtract down to zero', () => {
  const [a, b] = [new CacheStats(1, 2, 3, 4, 5, 6), new CacheStats(6, 5, 4, 3, 2, 1)];
  expect(a.plus(b)).toEqual(new CacheStats(7, 7, 7, 7, 7, 7));
  expect(a.minus(b)).toEqual(new CacheStats(0, 0, 0, 1, 3, 5));
});

test('a snapshot cannot be changed, or hold a negative count', () => {
  expect(() => (new CacheStats().hitCount = 1)).toThrow(TypeError);
  expectFailure(() => new CacheStats(0, -1), 'INVALID_OPTION', 'missCount');
});

test("a counter's snapshot holds what was recorded until then", () => {
  const counter = new SimpleStatsCounter();
  counter.recordHits(3);
  counter.recordMisses(4);
  counter.recordLoadSuccess(1.5);
  counter.recordLoadSuccess(2);
  counter.recordLoadException(4);
  counter.recordEviction();
  expectFailure(() => counter.recordHits(), 'INVALID_OPTION', 'recordHits');
  const snapshot = counter.snapshot();
  counter.incrementBy(counter);
  expect(snapshot).toEqual(new CacheStats(3, 4, 2, 1, 7.5, 1));
  expect(counter.snapshot()).toEqual(new CacheStats(6, 8, 4, 2, 15, 2));
});
