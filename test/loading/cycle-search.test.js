/** How loads search the wait graph: what it costs, and what it finds while the graph changes. */
import { threadId } from 'node:worker_threads';
import { expect, onTestFinished, test, vi } from 'vitest';
// The form with one module for each file, whose classes are those that are spied on here.
import { CacheBuilder } from '../../dist/index.js';
import { ThreadTable } from '../../dist/threads/thread-table.js';
import { threadNode, WaitGraph } from '../../dist/threads/wait-graph.js';
import { codeOf, nextTurn, range } from '../cache/fixtures.js';
import { attachOn, borrowThread, closing, Gate } from '../support/threads.js';

const slowly = (key) => nextTurn().then(() => key);
const cacheOf = (loader) => closing(CacheBuilder.newBuilder().build(loader));

test.each([
  [
    'the rows of one loadAll each join another load',
    (keys) => {
      const tenants = cacheOf(slowly);
      const loadAll = (ids) => Promise.all(ids.map(async (id) => [id, await tenants.get(id % 10)]));
      return cacheOf({ load: slowly, loadAll }).getAll(keys);
    },
  ],
  [
    'many loads join one that waits for a getAll',
    (keys) => {
      const rows = cacheOf(slowly);
      const index = cacheOf(() => rows.getAll(keys));
      return cacheOf(() => index.get('all').then((all) => all.size)).getAll(keys);
    },
  ],
])('a search for a cycle visits few edges when %s', async (_, load) => {
  const visit = vi.spyOn(WaitGraph.prototype, 'isCurrent');
  onTestFinished(() => visit.mockRestore());
  const keys = range(300);
  expect((await load(keys)).size).toBe(keys.length);
  expect(visit.mock.calls.length).toBeLessThan(5 * keys.length);
});

test('a grid of nested loads is searched in time with its size', async () => {
  const visit = vi.spyOn(WaitGraph.prototype, 'isCurrent');
  onTestFinished(() => visit.mockRestore());
  const visitsPerLoad = async (side) => {
    visit.mockClear();
    const grid = cacheOf(async ([x, y]) => {
      if (x > 0 && y > 0) await Promise.all([grid.get([x - 1, y]), grid.get([x, y - 1])]);
      return 1;
    });
    await grid.get([side, side]);
    return visit.mock.calls.length / side ** 2;
  };
  const few = await visitsPerLoad(12);
  expect(few).toBeGreaterThan(0);
  expect(await visitsPerLoad(38)).toBeLessThan(3 * few);
});

test('a ring too long for the first search is found, and leaves no key stuck', async () => {
  let size = 200;
  const ring = cacheOf(async (key, { signal }) => {
    await null;
    return size ? ring.get((key + 1) % size, { signal }) : 'loaded';
  });
  await expect(ring.get(0)).rejects.toMatchObject({ code: 'RECURSIVE_LOAD' });
  size = 0;
  expect([...new Set((await ring.getAll(range(200))).values())]).toEqual(['loaded']);
});

test.each([1, 2, 3, 4, 5])(
  'getSync reports a cycle as one when it closes just before look %i at the graph',
  async (look) => {
    const [cache, gate] = [cacheOf(), new Gate()];
    const other = await attachOn(borrowThread(), cache);
    const loading = other.run(
      ({ state }, gate) => state.cache.getSync('b', () => (gate.passSync(), 'loaded')),
      gate,
    );
    await gate.reached(1);

    const add = vi.spyOn(WaitGraph.prototype, 'add');
    const joined = ThreadTable.joined.bind(ThreadTable);
    let looks = 0;
    vi.spyOn(ThreadTable, 'joined').mockImplementation(() => {
      if (++looks === look) {
        // The edge that the loader of 'b' would add by asking for 'a'.
        const [graph, [{ from, to }]] = [add.mock.contexts[0], add.mock.calls[0]];
        const edge = graph.add({ from: to, to: from, runner: threadNode(threadId) });
        onTestFinished(() => graph.remove(edge));
      }
      return joined();
    });
    onTestFinished(() => vi.restoreAllMocks());
    const code = codeOf(() => cache.getSync('a', () => cache.getSync('b', () => 'not reached')));
    gate.open();
    expect([code, await loading]).toEqual(['RECURSIVE_LOAD', 'loaded']);
  },
);
