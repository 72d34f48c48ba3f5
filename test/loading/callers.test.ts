/** Whose function, key and async context a load runs with. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { attach, CacheBuilder } from 'threadcache';
import { afterAll, describe, expect, test } from 'vitest';
import { codeOf, manualLoader, observed, range } from '../cache/fixtures.js';
import { attachOn, closing, Gate, outcomeOf, startThread } from '../support/threads.js';

const request = new AsyncLocalStorage();
const requestName = () => request.getStore() ?? 'none';
afterAll(() => request.disable());

/** Another object is loading 'a'. Once that is closed, a waiter has to take over. */
function withLoadElsewhere(loader?) {
  const { cache } = observed(undefined, loader);
  const other = attach(cache.handle());
  other.get('a', () => new Promise(() => {})).catch(() => {});
  return { cache, leave: () => other.close() };
}

describe('a waiter that takes over', () => {
  test('uses its own function and ttl, though a caller with none came first', async () => {
    const { cache } = observed();
    const [victim, gate] = [await attachOn(startThread(), cache), new Gate()];
    void victim.run(({ state }, gate) => state.cache.getSync('a', () => gate.passSync()), gate);
    await gate.reached();
    const gets = Promise.all([cache.get('a'), cache.get('a', () => 'own', { ttl: '1m' })]);
    await victim.terminate();
    expect([await gets, cache.inspect('a').expiresIn]).toEqual([['own', 'own'], 60_000]);
  });

  test('does not use the function of a caller that has left', async () => {
    const { cache, leave } = withLoadElsewhere();
    const impatient = new AbortController();
    const first = outcomeOf(cache.get('a', () => 'left', { signal: impatient.signal }));
    const second = cache.get('a', () => 'stayed');
    impatient.abort();
    await Promise.all([first, leave()]);
    expect(await second).toBe('stayed');
  });

  test('uses its own function when it is blocked, whoever else waits', async () => {
    const { cache, leave } = withLoadElsewhere();
    const waiting = cache.get('a', async () => 'async');
    void leave();
    expect([cache.getSync('a', () => 'sync'), await waiting]).toEqual(['sync', 'sync']);
  });

  test('runs it in its own async context', async () => {
    const { cache, leave } = withLoadElsewhere();
    const first = request.run('first', () => cache.get('a'));
    const second = request.run('second', () => cache.get('a', requestName));
    await request.run('closer', leave);
    expect([await first, await second]).toEqual(['second', 'second']);
  });
});

describe('the async context', () => {
  test('is the caller’s in a load or a reload that its call runs', async () => {
    const { cache, ticker } = observed((builder) => builder.refreshAfterWrite('1m'), requestName);
    expect(await request.run('miss', () => cache.get('a'))).toBe('miss');
    ticker.advance('2m');
    expect(await request.run('reader', () => cache.get('a'))).toBe('reader');
  });

  test('is none in a job that a blocked caller serves for another', async () => {
    const { cache } = observed(undefined, requestName);
    const [first, second] = [1, 2].map(() => closing(attach(cache.handle())));
    const queued = first.get('a');
    request.run('bystander', () => second.getSync('b'));
    expect(await queued).toBe('none');
  });

  test.each([2, 3])('is none in a batch of two with a maxSize of %i', async (maxSize) => {
    const loadAll = (keys) => keys.map((key) => [key, requestName()]);
    const { cache } = observed((builder) => builder.batchLoads({ maxSize }), {
      load: String,
      loadAll,
    });
    const gets = ['a', 'b'].map((key) => request.run(key, () => cache.get(key)));
    expect(await Promise.all(gets)).toEqual(['none', 'none']);
  });

  test('is none when a timeout fires', async () => {
    const { load, calls } = manualLoader();
    const { cache } = observed((builder) => builder.loadTimeout(1), load);
    const loading = request.run('caller', () => outcomeOf(cache.get('a')));
    const seen = new Promise((resolve) => (calls[0].signal.onabort = () => resolve(requestName())));
    expect([await loading, await seen]).toEqual([{ error: 'LOAD_TIMEOUT' }, 'none']);
  });
});

describe('deep in a chain of loads, a key that its caller reuses', () => {
  class Name {
    constructor(public text) {}
  }
  const classes = { Name: { class: Name, encode: (n) => n.text, decode: (t) => new Name(t) } };

  test.each([
    ['an object given to get', (text) => ({ text }), (cache, key) => cache.get(key)],
    ['an object given to getAll', (text) => ({ text }), (cache, key) => cache.getAll([key])],
    ['an instance of a class', (text) => new Name(text), (cache, key) => cache.get(key)],
  ])('keeps its own value: %s', async (_, keyOf, ask) => {
    const builder = CacheBuilder.newBuilder().classes(classes);
    const names = closing(builder.build((key) => key.text));
    const { cache: chain } = observed(undefined, (depth) => {
      const key = keyOf(`asked ${depth}`);
      const name = ask(names, key);
      key.text = 'changed';
      return Promise.all([name, depth > 0 && chain.get(depth - 1)]).then(() => depth);
    });
    await chain.get(139);
    const texts = range(140).map((depth) => `asked ${depth}`);
    expect(texts.map((text) => names.getIfPresent(keyOf(text)))).toEqual(texts);
  });
});

test.each([
  ['refreshes', (cache) => void cache.refresh('a')],
  ['invalidates and loads', (cache) => (cache.invalidate('a'), cache.getSync('a'))],
])('a compute function that %s its own key is refused', (_, write) => {
  const cache = closing(CacheBuilder.newBuilder().build(() => 1));
  expect(codeOf(() => cache.asMap().compute('a', () => (write(cache), 2)))).toBe('RECURSIVE_LOAD');
});

test('a loader’s context is a plain object to those who copy it', () => {
  const { cache } = observed();
  cache.getSync('a', (_, context) => {
    const copies = [{ ...context }, Object.create(null, Object.getOwnPropertyDescriptors(context))];
    for (const copy of copies) expect(copy.signal).toBe(context.signal);
    expect([Object.keys(context), context.signal.aborted]).toEqual([['signal'], false]);
    return 1;
  });
});
