/** The wait graph's index, which is rebuilt rather than journalled. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { End, threadNode, WAIT_GRAPH_BYTES, WaitGraph } from '../../dist/threads/wait-graph.js';

/** Some of these share a chain. */
const NODES = [1, 2, 1 + 2 ** 15, 1 + 2 ** 16, 1 + 2 ** 32];
const MOST_LOAD_EDGES = 131_072;

function sharedGraph() {
  const buffer = new SharedArrayBuffer(WAIT_GRAPH_BYTES);
  const dead = new Set([0]);
  const isDead = (token) => dead.has(token);
  return { dead, viewOf: (token) => new WaitGraph(buffer, 0, { token, isDead }) };
}

function edgesBy(graph, end) {
  const found = [];
  graph.lock.hold(() => {
    for (const node of NODES) {
      for (const [other] of graph.edgesAt(end, node)) {
        found.push(end === End.FROM ? `${node} ${other}` : `${other} ${node}`);
      }
    }
  });
  return found.sort();
}

/** Makes a view stop for good after this many stores. */
function cutShort(graph, stores) {
  const store = (words, index, value) => {
    if (stores-- === 0) throw new Error('Cut short');
    words[index] = value;
    return true;
  };
  graph.words = new Proxy(graph.words, { get: (words, index) => words[index], set: store });
}

test('both ends find the same edges as a list does, whatever store a thread dies at', () => {
  const node = fc.constantFrom(...NODES);
  const step = fc.record({
    from: node,
    to: node,
    removes: fc.option(fc.nat(), { freq: 2 }),
    diesAfter: fc.option(fc.nat(24), { freq: 2 }),
  });
  const property = fc.property(fc.array(step, { size: 'medium' }), (steps) => {
    const { dead, viewOf } = sharedGraph();
    const graph = viewOf(1);
    const edges = [];
    for (const [index, { from, to, removes, diesAfter }] of steps.entries()) {
      if (diesAfter !== null) {
        const victim = viewOf(2 + index);
        cutShort(victim, diesAfter);
        try {
          victim.remove(victim.add({ from, to, runner: 0 }));
        } catch (error) {
          expect(error.message).toBe('Cut short');
        }
        dead.add(2 + index);
      } else if (removes !== null && edges.length > 0) {
        graph.remove(edges.splice(removes % edges.length, 1)[0].id);
      } else {
        edges.push({ id: graph.add({ from, to, runner: 0 }), text: `${from} ${to}` });
      }
      const expected = edges.map(({ text }) => text).sort();
      expect([edgesBy(graph, End.FROM), edgesBy(graph, End.TO)]).toEqual([expected, expected]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});

test('a full graph has room for a blocked thread, and regains the edges of the dead', () => {
  const { dead, viewOf } = sharedGraph();
  const [filler, other] = [viewOf(1), viewOf(2)];
  const edge = { from: 1, to: 2, runner: 0 };
  let added = 0;
  while (filler.add(edge) !== 0) added++;
  expect(added).toBe(MOST_LOAD_EDGES);
  expect(other.add({ ...edge, from: threadNode(7) })).not.toBe(0);
  dead.add(1);
  expect(other.add(edge)).not.toBe(0);
  expect(other.size()).toBe(2);
});
