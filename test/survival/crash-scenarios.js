/**
 * The operations that crash.long.test.js interrupts. `options` adds to a builder that has one segment and
 * a fake ticker, `prepare` fills the cache, and `act` is the operation. `key` is the one that it is
 * about. `calls` names a method that `act` must reach, so that a scenario cannot quietly go stale.
 */

export const weigher = (_key, value) => value.length % 5;

const text = (length, letter = 'v') => letter.repeat(length);

function fill(cache, count, length = 8, options = undefined) {
  for (let i = 0; i < count; i++) cache.put(i, text(length), options);
}

/** Every structure that a write can touch: weights, a policy, deadlines and reload times. */
const everything = (builder) =>
  builder
    .maximumWeight(10_000)
    .weigher(weigher)
    .expireAfterAccess('1h')
    .refreshAfterWrite('30m', { eager: true });

/** An entry takes over its victim's row, and its record too if that is about as large. */
function eviction(policy, { length = 40, tags, calls = 'Records.reuse' } = {}) {
  return {
    options: (builder) => builder.maximumSize(32).evictionPolicy(policy),
    prepare(cache) {
      fill(cache, 40, 40);
      for (const key of [...cache.asMap().keys()].slice(0, 4)) cache.getIfPresent(key);
    },
    key: 'new',
    act: (cache) => cache.put('new', text(length, 'w'), { tags }),
    calls,
    evicts: true,
  };
}

/** Pages of 4 KiB. A key or a value of over 256 bytes is not in its record. */
const paged = (builder) => builder.maximumBytes('64kb');

export const scenarios = {
  'the first put': {
    key: 'new',
    act: (cache) => cache.put('new', text(20)),
    calls: 'Backing.growTo',
  },
  'a put into a hole': {
    options: everything,
    prepare(cache) {
      fill(cache, 8, 61);
      cache.invalidateAll([2, 3]);
    },
    key: 'new',
    act: (cache) => cache.put('new', text(12), { ttl: '1m' }),
    calls: 'Heap.take',
  },
  'a put that fills a hole exactly': {
    prepare(cache) {
      fill(cache, 5);
      cache.invalidate(2);
    },
    key: 2,
    act: (cache) => cache.put(2, text(8, 'w')),
    calls: 'Heap.take',
  },
  'a put of an object with a new shape': {
    key: 'new',
    act: (cache) => cache.put('new', { name: 'new', size: 1 }),
    calls: 'Mailbox.postIfSize',
  },
  'a replacement in place': {
    prepare: (cache) => fill(cache, 5, 40),
    key: 2,
    act: (cache) => cache.put(2, text(39, 'w')),
    calls: 'Entries.overwrite',
  },
  'a replacement': {
    prepare: (cache) => fill(cache, 5),
    key: 2,
    act: (cache) => cache.put(2, text(30, 'w')),
    calls: 'Entries.replace',
  },
  'a replacement that changes the size, the weight and the deadline': {
    options: everything,
    prepare: (cache) => fill(cache, 8),
    key: 6,
    act: (cache) => cache.put(6, text(400), { ttl: '1m' }),
    calls: 'Entries.replace',
  },
  'a merge': {
    prepare: (cache) => fill(cache, 3),
    key: 1,
    act: (cache) => cache.asMap().merge(1, 'more', (a, b) => a + b),
    calls: 'Entries.replace',
  },
  'a removal between two holes': {
    options: everything,
    prepare(cache) {
      fill(cache, 8);
      cache.invalidateAll([1, 3]);
    },
    key: 2,
    act: (cache) => cache.invalidate(2),
    calls: 'Heap.unlink',
  },
  'invalidateAll()': {
    prepare: (cache) => fill(cache, 3),
    key: 1,
    act: (cache) => cache.invalidateAll(),
    calls: 'Entries.remove',
  },
  'an eviction by the adaptive policy': eviction('adaptive'),
  'an eviction by the LRU policy': eviction('lru'),
  'an eviction by the cost policy': eviction('cost'),
  'an eviction for a slightly smaller entry': eviction('adaptive', { length: 32 }),
  'an eviction for a larger entry': eviction('adaptive', { length: 80, calls: 'Entries.displace' }),
  'an eviction for an entry with a tag': eviction('cost', { tags: ['a'], calls: 'Entries.remove' }),
  expiry: {
    prepare(cache, { ticker }) {
      fill(cache, 7, 8, { ttl: '1h' });
      fill(cache, 2, 8, { ttl: '1s' });
      ticker.advance('1s');
    },
    key: 0,
    act: (cache) => cache.cleanUp(),
    calls: 'Entries.remove',
  },
  'growth of the table and the heap': {
    prepare(cache, { store }) {
      const { rows } = store.segments[0];
      const hasRoom = () => (rows.lastRow() + 2) * rows.rowWords <= rows.region.words.length;
      for (let i = 0; i === 0 || hasRoom(); i++) cache.put(i, 'v');
    },
    key: 'new',
    act: (cache) => cache.put('new', text(10_000)),
    calls: 'Backing.growTo',
  },
  compaction: {
    prepare(cache, { store }) {
      const { heap } = store.segments[0].entries;
      let count = 0;
      while (count === 0 || heap.region.words.length - heap.top() > 80)
        cache.put(count++, text(120));
      for (let key = 0; key < count - 1; key += 2) cache.invalidate(key);
    },
    key: 'new',
    act: (cache) => cache.put('new', text(360)),
    calls: 'Entries.move',
  },
  'a replacement that borrows pages and gives others back': {
    options: paged,
    prepare(cache) {
      fill(cache, 12, 600);
      cache.invalidateAll([1, 3, 8]);
      cache.put('long', text(5000));
    },
    key: 'long',
    act: (cache) => cache.put('long', text(10_000, 'w')),
    calls: 'PageAccount.release',
  },
  'emptying a page': {
    options: paged,
    prepare(cache) {
      cache.put('long', text(4500));
      fill(cache, 24, 240);
      cache.invalidateAll(Array.from({ length: 22 }, (_, i) => i));
    },
    key: 'long',
    act(_cache, { store }) {
      const [{ arena, entries }] = store.segments;
      arena.transact(() => entries.heap.evacuate((row) => entries.move(row)));
    },
    calls: 'LongPayloads.clone',
  },
  'a replacement that is refused its pages at first': {
    options: paged,
    prepare: (cache) => fill(cache, 2, 32_000),
    key: 0,
    act: (cache) => cache.put(0, text(31_000, 'w')),
    calls: 'Room.makePages',
  },
  'a load of a long key, whose waiter shares the pages of its entry': {
    options: paged,
    key: text(300, 'k'),
    act: (_cache, { guest }) => guest.get(text(300, 'k')),
    calls: 'PagedHeap.retainChain',
  },
  'two loads gathered into a batch': {
    options: (builder) => builder.batchLoads({ maxSize: 2, maxDelay: '1h' }),
    key: 'new',
    act: (_cache, { guest }) => Promise.allSettled([guest.get('failing'), guest.get('new')]),
    calls: 'BatchQueue.add',
  },
  'a replacement that changes the tags': {
    prepare(cache) {
      cache.put('other', 1, { tags: ['kept', 'shared'] });
      cache.put('tagged', 1, { tags: ['kept', 'dropped'] });
    },
    key: 'tagged',
    act: (cache) => cache.put('tagged', 2, { tags: ['kept', 'shared', 'new'] }),
    calls: 'TagIndex.exchangeLoose',
  },
  'invalidating a tag, in pages': {
    options: paged,
    prepare(cache) {
      for (const key of [0, 1, 2])
        cache.put(key, key, { tags: key ? ['gone', `${key}`] : ['kept'] });
    },
    key: 0,
    act: (cache, { invalidateTags }) => invalidateTags(cache, ['gone']),
    calls: 'TagLog.begin',
  },
  'saving a snapshot': {
    prepare: (cache) => fill(cache, 4),
    key: 1,
    act: (_cache, { save }) => save(),
    calls: 'Entries.heat',
  },
  'loading a snapshot, in pages': {
    options: paged,
    async prepare(cache, { save, restore }) {
      fill(cache, 2);
      cache.put('long', text(5000), { ttl: '1h', tags: ['saved'] });
      await save();
      // The first load makes the filter of changes, which would take thousands of images.
      await restore();
      cache.invalidateAll([1, 'long']);
    },
    key: 'long',
    act: (_cache, { restore }) => restore(),
    calls: 'Entries.insert',
  },
  'claiming and settling a load': {
    prepare: (cache) => fill(cache, 3),
    key: 'new',
    act: (cache) => cache.getSync('new'),
    calls: 'ClaimTable.settle',
  },
  'a load that takes the block of an earlier claim, and evicts': {
    options: (builder) => builder.maximumSize(4),
    prepare(cache) {
      fill(cache, 4);
      cache.getSync('old', () => 'earlier');
    },
    key: 'new',
    act: (cache) => cache.getSync('new', () => text(40)),
    calls: 'Entries.displace',
    evicts: true,
  },
  'a put that cancels a load': {
    key: 'new',
    act: (cache) => cache.getSync('new', () => (cache.put('new', 'written'), 'too late')),
    calls: 'ClaimRecords.cancel',
  },
  'a reload that fails': {
    options: everything,
    prepare: (cache) => cache.put('failing', 'old'),
    key: 'failing',
    act: (cache) => cache.refresh('failing'),
    calls: 'Records.backOff',
  },
  'a load posted as a job, taken, and held for its waiter': {
    key: 'new',
    act: (_cache, { guest }) => guest.get('new'),
    calls: 'Mailbox.take',
  },
  'a removal posted as a notice, and taken': {
    options: (builder) => builder.removalListener(() => {}),
    prepare: (cache) => fill(cache, 3),
    key: 1,
    async act(_cache, { guest, store }) {
      guest.invalidate(1);
      while (store.notices.size() > 0) await new Promise(setImmediate);
    },
    calls: 'Mailbox.take',
  },
};
