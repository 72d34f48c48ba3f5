// How often the eviction policy keeps the right entry. A trace is replayed with a read of each key,
// and a write when that misses.

import { LRUCache } from 'lru-cache';
import { barsOf } from './lib/chart.js';
import { sharedBuilder } from './lib/contenders.js';
import { TARGET_COLUMNS, atLeast, formatCount } from './lib/format.js';
import { median } from './lib/measure.js';
import { progress, quick, tracesFolder } from './lib/settings.js';
import { recordedTraces, syntheticTraces } from './lib/traces.js';

/** Each cache seeds its hash at random, so its hit rate varies a little from run to run. */
const RUNS = quick ? 1 : 3;

const formatPercent = (percent) => `${percent.toFixed(2)}%`;
const formatPoints = (points) =>
  points.toLocaleString('en-US', {
    signDisplay: 'exceptZero',
    minimumFractionDigits: 2,
    maximumFractionDigits: 2,
  });
const mean = (numbers) => numbers.reduce((sum, number) => sum + number) / numbers.length;

function hitPercent(requests, read, write) {
  let hits = 0;
  for (const key of requests) {
    if (read(key) === undefined) write(key);
    else hits++;
  }
  return (100 * hits) / requests.length;
}

async function replayOurs(requests, maximumSize) {
  const percents = [];
  for (let run = 0; run < RUNS; run++) {
    const cache = sharedBuilder(maximumSize).build();
    percents.push(
      hitPercent(
        requests,
        (key) => cache.getIfPresent(key),
        (key) => cache.put(key, 1),
      ),
    );
    if (cache.size() > maximumSize) throw new Error(`The cache grew past ${maximumSize} entries`);
    await cache.close();
  }
  return median(percents);
}

function replayLru(requests, max) {
  const lru = new LRUCache({ max });
  return hitPercent(
    requests,
    (key) => lru.get(key),
    (key) => lru.set(key, 1),
  );
}

async function replayAll(traces) {
  const results = [];
  for (const { name, requests, cases } of traces) {
    progress(`${name}, ${formatCount(requests.length)} requests`);
    for (const { maximumSize, guava, caffeine } of cases) {
      const percents = {
        threadcache: await replayOurs(requests, maximumSize),
        'lru-cache': replayLru(requests, maximumSize),
        ...(caffeine === undefined ? {} : { Guava: guava, Caffeine: caffeine }),
      };
      results.push({ name, maximumSize, percents });
    }
  }
  return results;
}

function meanPercents(results, caches) {
  return Object.fromEntries(
    caches.map((cache) => [cache, mean(results.map(({ percents }) => percents[cache]))]),
  );
}

/** Every result, and their mean, with our lead over the last of the caches. */
function rateTable(id, title, results) {
  const caches = Object.keys(results[0].percents);
  const rival = caches.at(-1);
  const cells = (percents) => [
    ...caches.map((cache) => formatPercent(percents[cache])),
    formatPoints(percents.threadcache - percents[rival]),
  ];
  const charted = caches.filter((cache) => cache !== 'Guava');
  const groups = [...new Set(results.map(({ name }) => name))].map((label) => {
    const ofTrace = results.filter(({ name }) => name === label);
    return { label, bars: barsOf(meanPercents(ofTrace, charted), formatPercent) };
  });
  const caption = 'The mean over the cache sizes. Longer is better.';
  return {
    id,
    title,
    columns: ['Trace', 'Size', ...caches, `Points above ${rival}`],
    rows: [
      ...results.map(({ name, maximumSize, percents }) => [
        name,
        formatCount(maximumSize),
        ...cells(percents),
      ]),
      ['Mean', '', ...cells(meanPercents(results, caches))],
    ],
    chart: { title, caption, groups, fullValue: 100 },
  };
}

function targetTable(results) {
  const row = (work, percents, peer, bound) => {
    const points = percents.threadcache - percents[peer];
    const figures = [formatPercent(percents.threadcache), peer, formatPercent(percents[peer])];
    return [work, ...figures, formatPoints(points), ...atLeast(points, bound, ' points')];
  };
  const worstRow = (peer, bound) => {
    const lead = ({ percents }) => percents.threadcache - percents[peer];
    const [{ name, maximumSize, percents }] = results.toSorted((a, b) => lead(a) - lead(b));
    return row(`Worst row: ${name}, ${formatCount(maximumSize)}`, percents, peer, bound);
  };
  return {
    id: 'traces',
    title: 'Hit rate against Caffeine and Guava',
    columns: ['Hit rate', 'threadcache', 'Peer', 'Its rate', 'Points above', ...TARGET_COLUMNS],
    rows: [
      row('Mean', meanPercents(results, ['threadcache', 'Caffeine']), 'Caffeine', 1.5),
      worstRow('Caffeine', -2),
      worstRow('Guava', -1),
    ],
  };
}

async function recordedTables() {
  const title = 'Hit rate on real traces';
  if (!tracesFolder) return [{ title, skipped: 'no folder was given with --traces' }];
  const results = await replayAll(recordedTraces(tracesFolder));
  const known = results.filter(({ percents }) => 'Caffeine' in percents);
  const others = results.filter((result) => !known.includes(result));
  return [
    ...(known.length > 0 ? [rateTable('traces', title, known), targetTable(known)] : []),
    ...(others.length > 0 ? [rateTable('other-traces', `${title} with no reference`, others)] : []),
  ];
}

export default async function hitRates() {
  const recorded = await recordedTables();
  const synthetic = await replayAll(syntheticTraces());
  return [...recorded, rateTable('synthetic', 'Hit rate on synthetic workloads', synthetic)];
}
