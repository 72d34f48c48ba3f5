// The eviction policies side by side: the longest pause of a put, and the time spent in loaders.

import { performance } from 'node:perf_hooks';
import { LRUCache } from 'lru-cache';
import { FakeTicker } from 'threadcache/testing';
import { sharedBuilder } from './lib/contenders.js';
import { TARGET_COLUMNS, atLeast, formatCount, formatTime } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { isWanted, progress, quick, tracesFolder } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { recordedTraces, syntheticTraces } from './lib/traces.js';

const POLICIES = ['adaptive', 'lru', 'cost'] as const;
const EXPIRIES = ['No expiry', 'expireAfterWrite', 'expireAfterAccess'] as const;
type Policy = (typeof POLICIES)[number];
type Expiry = (typeof EXPIRIES)[number];

const ENTRIES = quick ? 20_000 : 1_000_000;
const TIMED_PUTS = 10_000;
/** A prime, so that stepping by it visits every key, out of order. */
const READ_STRIDE = 7919;
/** The standard deviation of the logarithm of a load's time. */
const COST_SIGMA = 1.5;

/** The longest put, in ns, once every entry has been read and every first deadline has passed. */
export function measurePause(policy: Policy, expiry: Expiry): number {
  const ticker = new FakeTicker();
  const builder = sharedBuilder(ENTRIES).ticker(ticker).evictionPolicy(policy);
  const cache = (expiry === 'No expiry' ? builder : builder[expiry]('10m')).build();
  for (let key = 0; key < ENTRIES; key++) {
    cache.put(key, key);
    ticker.advance(0.01);
  }
  ticker.advance('6m');
  for (let i = 0; i < ENTRIES; i++) {
    cache.getIfPresent((i * READ_STRIDE) % ENTRIES);
    ticker.advance(0.01);
  }
  ticker.advance('6m');
  globalThis.gc?.();
  let longestMs = 0;
  for (let key = ENTRIES; key < ENTRIES + TIMED_PUTS; key++) {
    const startMs = performance.now();
    cache.put(key, key);
    longestMs = Math.max(longestMs, performance.now() - startMs);
  }
  return longestMs * 1e6;
}

async function pauseTable(title: string): Promise<Table> {
  const rows = [];
  for (const policy of POLICIES) {
    progress(`Pauses of '${policy}'`);
    const row = [`\`'${policy}'\``];
    for (const expiry of EXPIRIES) {
      row.push(formatTime(await inFreshProcess(import.meta.url, measurePause, policy, expiry)));
    }
    rows.push(row);
  }
  return { id: 'pauses', title, columns: ['Policy', ...EXPIRIES], rows };
}

/** A log-normal time in ms for each key, the same in every run. */
function drawCosts(requests: string[]): Map<string, number> {
  let seed = 1;
  const random = () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647;
  const normal = () => Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random());
  return new Map([...new Set(requests)].map((key) => [key, Math.exp(COST_SIGMA * normal())]));
}

/** Replays a trace with a loader that takes `costs` of fake time, or else 1 ms. */
async function loadTimeMs(
  requests: string[],
  maximumSize: number,
  policy: Policy,
  costs?: Map<string, number>,
): Promise<number> {
  const ticker = new FakeTicker();
  const cache = sharedBuilder(maximumSize)
    .ticker(ticker)
    .evictionPolicy(policy)
    .build((key: string) => (ticker.advance(costs?.get(key) ?? 1), true));
  const startMs = ticker.read();
  for (const key of requests) cache.getSync(key);
  await cache.close();
  return ticker.read() - startMs;
}

function lruMisses(requests: string[], max: number): number {
  const lru = new LRUCache<string, boolean>({ max });
  return requests.filter((key) => !lru.get(key) && lru.set(key, true)).length;
}

async function costTable(title: string): Promise<Table> {
  const savedPercents = [];
  const leadPoints = [];
  const traces = tracesFolder ? recordedTraces(tracesFolder) : syntheticTraces();
  for (const { name, requests, cases } of traces) {
    progress(`Load time on ${name}`);
    const costs = drawCosts(requests);
    for (const { maximumSize } of cases) {
      const defaultMs = await loadTimeMs(requests, maximumSize, 'adaptive', costs);
      const costMs = await loadTimeMs(requests, maximumSize, 'cost', costs);
      savedPercents.push(100 * (1 - costMs / defaultMs));
      const misses = await loadTimeMs(requests, maximumSize, 'cost');
      leadPoints.push((100 * (lruMisses(requests, maximumSize) - misses)) / requests.length);
    }
  }
  const row = (work: string, figures: number[], bound: number, unit: string) => {
    const mean = figures.reduce((sum, figure) => sum + figure) / figures.length;
    const cells = [mean, Math.min(...figures)].map((figure) => figure.toFixed(1) + unit);
    return [work, ...cells, ...atLeast(mean, bound, unit)];
  };
  return {
    id: 'cost',
    title,
    columns: ['Synthetic costs', 'Mean', 'Worst', ...TARGET_COLUMNS],
    rows: [
      row('Log-normal: load time saved against the default', savedPercents, 15, '%'),
      row('Equal: hit rate above LRU', leadPoints, 0, ' points'),
    ],
  };
}

export default async function policies(): Promise<Table[]> {
  const pauseTitle = `The longest \`put\`, with ${formatCount(ENTRIES)} entries that have all been read`;
  const costTitle = `\`'cost'\` on ${tracesFolder ? 'real traces' : 'synthetic workloads'}`;
  return [
    ...(isWanted(pauseTitle) ? [await pauseTable(pauseTitle)] : []),
    ...(isWanted(costTitle) ? [await costTable(costTitle)] : []),
  ];
}
