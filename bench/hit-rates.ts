// How often the eviction policy keeps the right entry. A trace is replayed with a read of each key,
// and a write when that misses.

import { LRUCache } from 'lru-cache';
import { barsOf } from './lib/chart.js';
import { sharedBuilder } from './lib/contenders.js';
import { TARGET_COLUMNS, atLeast, formatCount } from './lib/format.js';
import { median } from './lib/measure.js';
import { progress, quick, tracesFolder } from './lib/settings.js';
import type { Outcome, Table } from './lib/table.js';
import { type Trace, recordedTraces, syntheticTraces } from './lib/traces.js';

/** Each cache seeds its hash at random, so its hit rate varies a little from run to run. */
const RUNS = quick ? 1 : 3;

/** Hit rates, by the name of the cache. */
type Percents = Record<string, number>;

interface Result {
  name: string;
  maximumSize: number;
  percents: Percents;
}

const formatPercent = (percent: number) => `${percent.toFixed(2)}%`;
const formatPoints = (points: number) =>
  points.toLocaleString('en-US', {
    signDisplay: 'exceptZero',
    minimumFractionDigits: 2,
    maximumFractionDigits: 2,
  });
const mean = (numbers: number[]) => numbers.reduce((sum, number) => sum + number) / numbers.length;

function hitPercent(
  requests: string[],
  read: (key: string) => unknown,
  write: (key: string) => void,
): number {
  let hits = 0;
  for (const key of requests) {
    if (read(key) === undefined) write(key);
    else hits++;
  }
  return (100 * hits) / requests.length;
}

async function replayOurs(requests: string[], maximumSize: number): Promise<number> {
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

function replayLru(requests: string[], max: number): number {
  const lru = new LRUCache({ max });
  return hitPercent(
    requests,
    (key) => lru.get(key),
    (key) => lru.set(key, 1),
  );
}

async function replayAll(traces: Iterable<Trace>): Promise<Result[]> {
  const results = [];
  for (const { name, requests, cases } of traces) {
    progress(`${name}, ${formatCount(requests.length)} requests`);
    for (const { maximumSize, guava, caffeine } of cases) {
      const percents: Percents = {
        threadcache: await replayOurs(requests, maximumSize),
        'lru-cache': replayLru(requests, maximumSize),
        ...(guava === undefined || caffeine === undefined
          ? {}
          : { Guava: guava, Caffeine: caffeine }),
      };
      results.push({ name, maximumSize, percents });
    }
  }
  return results;
}

function meanPercents(results: Result[], caches: string[]): Percents {
  return Object.fromEntries(
    caches.map((cache) => [cache, mean(results.map(({ percents }) => percents[cache]))]),
  );
}

/** Every result and their mean. The page has the mean, and the results that lose. */
function rateTable(id: string, title: string, results: Result[]): Table {
  const caches = Object.keys(results[0].percents);
  const cells = (percents: Percents) => caches.map((cache) => formatPercent(percents[cache]));
  const charted = caches.filter((cache) => cache !== 'Guava');
  const groups = [...new Set(results.map(({ name }) => name))].map((label) => {
    const ofTrace = results.filter(({ name }) => name === label);
    return { label, bars: barsOf(meanPercents(ofTrace, charted), formatPercent) };
  });
  const caption = 'The mean over the cache sizes. Longer is better.';
  const rowOf = ({ name, maximumSize, percents }: Result) => [
    name,
    formatCount(maximumSize),
    ...cells(percents),
  ];
  const loses = ({ percents }: Result) =>
    percents.threadcache < Math.max(...Object.values(percents));
  const meanRow = [`Mean of ${results.length}`, '', ...cells(meanPercents(results, caches))];
  return {
    id,
    title,
    columns: ['Trace', 'Size', ...caches],
    rows: [meanRow, ...results.map(rowOf)],
    pageRows: [meanRow, ...results.filter(loses).map(rowOf)],
    chart: { title, caption, groups, fullValue: 100 },
  };
}

function targetTable(results: Result[]): Table {
  const row = (work: string, percents: Percents, peer: string, bound: number) => {
    const points = percents.threadcache - percents[peer];
    const figures = [formatPercent(percents.threadcache), peer, formatPercent(percents[peer])];
    return [work, ...figures, formatPoints(points), ...atLeast(points, bound, ' points')];
  };
  const worstRow = (peer: string, bound: number) => {
    const lead = ({ percents }: Result) => percents.threadcache - percents[peer];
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
    pageRows: [],
  };
}

async function recordedTables(): Promise<Outcome[]> {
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

export default async function hitRates(): Promise<Outcome[]> {
  const recorded = await recordedTables();
  const synthetic = await replayAll(syntheticTraces());
  return [...recorded, rateTable('synthetic', 'Hit rate on synthetic workloads', synthetic)];
}
