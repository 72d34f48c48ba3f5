// What expiry and statistics add to a string hit and a string put. Each cache lives on a thread of
// its own, so that V8 compiles the library for that cache's options alone, and they take turns.

import { fill, sharedBuilder } from './lib/contenders.js';
import { formatCount, formatRatio, formatTime } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { median, medians, prepareContender } from './lib/measure.js';
import { KEY_COUNTS, progress, quick } from './lib/settings.js';
import { startThread } from './lib/threads.js';
import { makeKeys, makeString, zipfSequence } from './lib/workload.js';

/** A thread tends to stay on one core, and cores differ in speed, so one process is not enough. */
const PROCESSES = quick ? 1 : 5;

const OPTIONS = {
  None: (builder) => builder,
  '`recordStats`': (builder) => builder.recordStats(),
  '`expireAfterWrite`': (builder) => builder.expireAfterWrite('1h'),
  '`expireAfterAccess`': (builder) => builder.expireAfterAccess('1h'),
};

/** In a worker: returns a function that times one round of 'hit' or of 'put'. */
export async function prepareCache(option, keyCount) {
  const keys = makeKeys(keyCount);
  const sequence = zipfSequence(keys);
  const builder = OPTIONS[option](sharedBuilder(keyCount));
  const cache = fill(builder.build(), keys, makeString);
  const value = makeString(0);
  const rounds = {
    hit: await prepareContender(option, (key) => cache.getIfPresent(key), sequence, false),
    put: await prepareContender(option, (key) => cache.put(key, value), sequence, true),
  };
  return (work) => rounds[work]();
}

export async function measureOptions(keyCount) {
  const threads = [];
  for (const option of Object.keys(OPTIONS)) {
    threads.push([option, await startThread(import.meta.url, 'prepareCache', option, keyCount)]);
  }
  const time = (work) =>
    medians(Object.fromEntries(threads.map(([option, ask]) => [option, () => ask(work)])));
  return { hit: await time('hit'), put: await time('put') };
}

export default async function options() {
  const rows = [];
  for (const keyCount of KEY_COUNTS) {
    progress(`Expiry and statistics, ${formatCount(keyCount)} keys`);
    const runs = [];
    while (runs.length < PROCESSES) {
      runs.push(await inFreshProcess(import.meta.url, 'measureOptions', keyCount));
    }
    const timeOf = (work, option) => median(runs.map((run) => run[work][option]));
    for (const option of Object.keys(OPTIONS)) {
      const cells = (work) => [
        formatTime(timeOf(work, option)),
        formatRatio(timeOf(work, option) / timeOf(work, 'None')),
      ];
      rows.push([option, formatCount(keyCount), ...cells('hit'), ...cells('put')]);
    }
  }
  const columns = ['Option', 'Keys', 'String hit', 'Against none', 'String `put`', 'Against none'];
  return [{ title: 'The cost of expiry and statistics', columns, rows }];
}
