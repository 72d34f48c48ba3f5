// A cache as an application has it: with a lifetime and statistics, beside other caches in the same
// process, and with each key built for its call. lru-cache has its `ttl` on.

import { LRUCache } from 'lru-cache';
import { memoizeSync } from 'threadcache';
import { sharedBuilder } from './lib/contenders.js';
import { TARGET_COLUMNS, atMost, formatRatio, formatTime } from './lib/format.js';
import { inFreshProcess } from './lib/isolate.js';
import { type Contender, exercise, medians, race } from './lib/measure.js';
import { isWanted, progress, quick } from './lib/settings.js';
import type { Table } from './lib/table.js';
import { makeObject, makeString, seededRandom, zipfSequence } from './lib/workload.js';
import { measureFirstPut } from './startup.js';

const CAPACITY = 10_000;
const LIFETIME_MS = 60 * 60 * 1000;
const LRU_OPTIONS = { max: CAPACITY, ttl: LIFETIME_MS };

/** Of Zipf requests for this many keys, a full cache misses about a quarter. */
const KEYS_FOR_A_QUARTER_MISSING = 10 * CAPACITY;
/** Enough to fill each cache, and for V8 to have seen every kind of cache before any is timed. */
const CALLS_BEFORE_TIMING = (quick ? 2 : 5) * CAPACITY;
const KEY_PREFIXES = ['u', 'user', 'session', 'organisation', 'tenant:eu:product:price'];

type Times = Record<'ours' | 'peer', number>;

interface Race {
  ours: Contender<number>;
  peer: Contender<number>;
  ids: number[];
  returnsNothing?: boolean;
  /** Says what the race came to, beside its times. */
  note?: () => string;
}

interface Work {
  name: string;
  /** The most that our time may be, as a multiple of the peer's. */
  target: number;
}

const builder = () => sharedBuilder(CAPACITY).expireAfterWrite(LIFETIME_MS).recordStats();
const idsBelow = (count: number) => Array.from({ length: count }, (_, id) => id);
/** A loop so long that no cache still has an id when it comes round again. */
const coldIds = () => idsBelow(100 * CAPACITY);

function frozenHit(): Race {
  const cache = builder().frozenValues().build<string, object>();
  const lru = new LRUCache<string, object>(LRU_OPTIONS);
  const ids = idsBelow(CAPACITY);
  for (const id of ids) {
    cache.put(`user:${id}`, makeObject(id));
    cache.getIfPresent(`user:${id}`);
    lru.set(`user:${id}`, makeObject(id));
  }
  return {
    ours: (id) => cache.getIfPresent(`user:${id}`),
    peer: (id) => lru.get(`user:${id}`),
    ids: zipfSequence(ids),
  };
}

function memoizedHit(): Race {
  const area = (width: number, height: number) => width * height;
  const ours = memoizeSync(builder(), area);
  const lru = new LRUCache<string, number>(LRU_OPTIONS);
  const peer = (...args: [number, number]) => {
    const key = JSON.stringify(args);
    let result = lru.get(key);
    if (result === undefined) lru.set(key, (result = area(...args)));
    return result;
  };
  const ids = idsBelow(CAPACITY);
  for (const id of ids) for (const memoized of [ours, peer]) memoized(id, id % 100);
  return {
    ours: (id) => ours(id, id % 100),
    peer: (id) => peer(id, id % 100),
    ids: zipfSequence(ids),
  };
}

function evictingPut(): Race {
  const cache = builder().build<string, string>();
  const lru = new LRUCache<string, string>(LRU_OPTIONS);
  const value = makeString(0);
  return {
    ours: (id) => cache.put(`user:${id}`, value),
    peer: (id) => lru.set(`user:${id}`, value),
    ids: coldIds(),
    returnsNothing: true,
  };
}

function evictingPutOfMixedKeys(): Race {
  const cache = builder().build<string, string>();
  const lru = new LRUCache<string, string>(LRU_OPTIONS);
  const value = makeString(0);
  const ids = coldIds();
  const random = seededRandom(1);
  const prefixes = ids.map(() => KEY_PREFIXES[Math.floor(random() * KEY_PREFIXES.length)]);
  return {
    ours: (id) => cache.put(`${prefixes[id]}:${id}`, value),
    peer: (id) => lru.set(`${prefixes[id]}:${id}`, value),
    ids,
    returnsNothing: true,
  };
}

function syncMiss(): Race {
  const load = (key: string) => key.length;
  const cache = builder().build(load);
  const lru = new LRUCache<string, number>({ ...LRU_OPTIONS, memoMethod: load });
  return {
    ours: (id) => cache.getSync(`user:${id}`),
    peer: (id) => lru.memo(`user:${id}`),
    ids: coldIds(),
  };
}

function mixedGet(): Race {
  const load = async (key: string) => ({
    id: key,
    name: 'Ada Lovelace',
    address: { city: 'London', postcode: 'SW1Y 4JH' },
    roles: ['author', 'admin'],
    visits: key.length,
  });
  const cache = builder().build(load);
  const peerCalls = { all: 0, missed: 0 };
  const lru = new LRUCache<string, string>({
    ...LRU_OPTIONS,
    fetchMethod: async (key) => {
      peerCalls.missed++;
      return JSON.stringify(await load(key));
    },
  });
  const fetchCopy = async (id: number): Promise<unknown> => {
    peerCalls.all++;
    return JSON.parse((await lru.fetch(`user:${id}`)) as string);
  };
  const percent = (share: number) => `${Math.round(100 * share)}%`;
  return {
    ours: { call: (id: number) => cache.get(`user:${id}`), awaited: true },
    peer: { call: fetchCopy, awaited: true },
    ids: zipfSequence(idsBelow(KEYS_FOR_A_QUARTER_MISSING)),
    note: () =>
      `\`await get\` missed ${percent(cache.stats().missRate)} of its calls, and \`fetch\` ${percent(peerCalls.missed / peerCalls.all)}.`,
  };
}

const RACES: (Work & { prepare: () => Race })[] = [
  { name: 'Hit with `frozenValues()`', target: 1.5, prepare: frozenHit },
  {
    name: '`memoizeSync` hit with two numbers, against a `JSON.stringify` key',
    target: 1,
    prepare: memoizedHit,
  },
  { name: '`put` of a 64-byte string that evicts', target: 3.5, prepare: evictingPut },
  {
    name: '`put` that evicts, with keys of mixed lengths',
    target: 3.5,
    prepare: evictingPutOfMixedKeys,
  },
  { name: '`getSync` miss with a trivial loader, against `memo`', target: 6, prepare: syncMiss },
  {
    name: '`await get` of a small nested object, a quarter missing, against `fetch` with JSON',
    target: 0.7,
    prepare: mixedGet,
  },
];

const START_UP: Work = { name: 'Import, build and first `put`, in a new process', target: 7 };

function rowOf({ name, target }: Work, { ours, peer }: Times): string[] {
  const ratio = ours / peer;
  return [name, formatTime(ours), formatTime(peer), formatRatio(ratio), ...atMost(ratio, target)];
}

export default async function inUse(): Promise<Table[]> {
  const rows = [];
  const notes = [];
  // Even to time one row, every cache is built and used.
  const races = RACES.some(({ name }) => isWanted(name))
    ? RACES.map((work) => ({ ...work, ...work.prepare() }))
    : [];
  for (const { ours, peer, ids } of races) {
    for (const contender of [ours, peer]) await exercise(contender, ids, CALLS_BEFORE_TIMING);
  }
  for (const work of races.filter(({ name }) => isWanted(name))) {
    const { name, ours, peer, ids, returnsNothing, note } = work;
    progress(name);
    rows.push(rowOf(work, await race({ ours, peer }, ids, { returnsNothing })));
    if (note) notes.push(note());
  }
  if (isWanted(START_UP.name)) {
    progress(START_UP.name);
    const moduleUrl = new URL('startup.js', import.meta.url);
    const times = await medians({
      ours: () => inFreshProcess(moduleUrl, measureFirstPut, 'threadcache', CAPACITY, LIFETIME_MS),
      peer: () => inFreshProcess(moduleUrl, measureFirstPut, 'lru-cache', CAPACITY, LIFETIME_MS),
    });
    rows.push(rowOf(START_UP, times));
  }
  const columns = ['Work', 'threadcache', 'lru-cache', 'Ratio', ...TARGET_COLUMNS];
  return [{ title: 'In use', columns, rows, note: notes.join(' ') }];
}
