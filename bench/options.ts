// What expiry and statistics add to a string hit and a string put. Each cache lives on a thread of
// its own, so that V8 compiles the library for that cache's options alone, and they take turns.

import { fill, sharedBuilder } from './lib/contenders.js';
import { formatCount, formatRatio, formatTime } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { mapValues, median, medians, prepareContender } from './lib/measure.js';
import { KEY_COUNTS, progress, quick } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { type Ask, startThread } from './lib/threads.js';
import { makeKeys, makeString, zipfSequence } from './lib/workload.js';

/** A thread tends to stay on one core, and cores differ in speed, so one process is not enough. */
const PROCESSES = quick ? 1 : 3;

type Builder = ReturnType<typeof sharedBuilder>;
type Work = 'hit' | 'put';

const OPTIONS: Record<string, (builder: Builder) => Builder> = {
  None: (builder) => builder,
  '`recordStats`': (builder) => builder.recordStats(),
  '`expireAfterWrite`': (builder) => builder.expireAfterWrite('1h'),
  '`expireAfterAccess`': (builder) => builder.expireAfterAccess('1h'),
};

/** In a worker: returns a function that times one round of 'hit' or of 'put'. */
export async function prepareCache(option: string, keyCount: number) {
  const keys = makeKeys(keyCount);
  const sequence = zipfSequence(keys);
  const builder = OPTIONS[option](sharedBuilder(keyCount));
  const cache = fill(builder.build(), keys, makeString);
  const value = makeString(0);
  const rounds = {
    hit: await prepareContender(option, (key) => cache.getIfPresent(key), sequence, false),
    put: await prepareContender(option, (key) => cache.put(key, value), sequence, true),
  };
  return (work: Work) => rounds[work]();
}

export async function measureOptions(keyCount: number) {
  const threads: Record<string, Ask<Work, number>> = {};
  for (const option of Object.keys(OPTIONS)) {
    threads[option] = await startThread(import.meta.url, prepareCache, option, keyCount);
  }
  const time = (work: Work) => medians(mapValues(threads, (ask) => () => ask(work)));
  return { hit: await time('hit'), put: await time('put') };
}

export default async function options(): Promise<Table[]> {
  const columns = ['Option'];
  const rows = Object.keys(OPTIONS).map((option) => [option]);
  for (const keyCount of KEY_COUNTS) {
    progress(`Expiry and statistics, ${formatCount(keyCount)} keys`);
    const runs: Record<Work, Record<string, number>>[] = [];
    while (runs.length < PROCESSES) {
      runs.push(await inFreshProcess(import.meta.url, measureOptions, keyCount));
    }
    for (const work of ['hit', 'put'] as const) {
      columns.push(`${work === 'hit' ? 'Hit' : '`put`'}, ${formatCount(keyCount)} keys`);
      const timeOf = (option: string) => median(runs.map((run) => run[work][option]));
      for (const row of rows) {
        const ns = timeOf(row[0]);
        row.push(row[0] === 'None' ? formatTime(ns) : formatRatio(ns / timeOf('None')));
      }
    }
  }
  return [{ title: 'Strings, with expiry or statistics', columns, rows }];
}
