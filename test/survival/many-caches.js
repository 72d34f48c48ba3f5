/** Run as a process, which must not abort: `node many-caches.js <scenario> <count> ['in a worker']`. */
import assert from 'node:assert/strict';
import { isMainThread, Worker } from 'node:worker_threads';
import { attach, CacheBuilder } from 'threadcache';

const builder = CacheBuilder.newBuilder().maximumSize(1000);

let outcome = 'done';

const KINDS = {
  private: () => builder.build(),
  'shared by name': (i) => builder.shared(`cache ${i}`).build((key) => key),
  'with a handle': () => {
    const cache = builder.build((key) => key);
    cache.handle();
    return cache;
  },
};

function used(cache, i) {
  cache.put('key', i);
  assert.equal(cache.getIfPresent('key'), i);
  return cache;
}

/** Stops at the limit, if there is one. The caches made before it must still work. */
function untilRefused(count, make) {
  const first = KINDS['with a handle']();
  let made = 0;
  try {
    for (; made < count; made++) make(made);
  } catch (error) {
    outcome = `refused after ${made}`;
    assert.equal(error.code, 'LIMIT_EXCEEDED', error.stack);
    for (let i = 0; i < 1000; i++) first.put(i, 'x'.repeat(1000));
    assert.equal(first.size(), 1000);
  }
}

export const scenarios = {
  'attaching and closing': (count) => {
    const handle = builder.build().handle();
    for (let i = 0; i < count; i++) void used(attach(structuredClone(handle)), i).close();
  },
  'attaching without closing': (count) => {
    const handle = builder.build().handle();
    for (let i = 0; i < count; i++) used(attach(handle), i);
  },
  'filling and closing caches of 32 MiB': (count) => {
    const value = new Uint8Array(2 ** 20);
    for (let i = 0; i < count; i++) {
      const cache = builder.build();
      for (let key = 0; key < 32; key++) cache.put(key, value);
      void cache.close();
      assert.ok(process.memoryUsage.rss() < 2 ** 30, `${i} closed caches hold over 1 GiB`);
    }
  },
  'keeping the handles of closed caches': (count) => {
    const handles = [];
    untilRefused(count, (i) => {
      const cache = used(builder.build(), i);
      handles.push(cache.handle());
      void cache.close();
    });
    assert.equal(attach(handles[0]).getIfPresent('key'), 0);
    handles.length = 0;
    used(KINDS['with a handle'](), 0);
  },
};

for (const [kind, build] of Object.entries(KINDS)) {
  scenarios[`building and closing, ${kind}, awaited`] = async (count) => {
    for (let i = 0; i < count; i++) await used(build(i), i).close();
  };
  scenarios[`building and closing, ${kind}, in one turn`] = (count) => {
    for (let i = 0; i < count; i++) void used(build(i), i).close();
  };
  scenarios[`building without closing, ${kind}`] = (count) => {
    const caches = [];
    untilRefused(count, (i) => caches.push(used(build(i), i)));
    for (const cache of caches.splice(0)) void cache.close();
    used(build(-1), 0);
  };
}

if (process.argv[4] === 'in a worker' && isMainThread) {
  new Worker(import.meta.filename, { argv: process.argv.slice(2) });
} else if (process.argv[1] === import.meta.filename) {
  await scenarios[process.argv[2]](Number(process.argv[3]));
  console.log(outcome);
}
