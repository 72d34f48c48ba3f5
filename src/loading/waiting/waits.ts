/** Records waits in the wait graph, and finds those that could never end. */
import { threadId } from 'node:worker_threads';
import type { ClaimRef } from '../claims/claim-table.js';
import { monotonicMs } from '../../support/clock.js';
import { ThreadTable } from '../../threads/thread-table.js';
import { End, threadNode, type WaitGraph } from '../../threads/wait-graph.js';
import { componentsOf } from './components.js';
import { startChecking, stopChecking } from './heartbeat.js';

export const THIS_THREAD = threadNode(threadId);

/** A new wait is searched this far from each end. A longer cycle is found on a heartbeat. */
const SHORT_SEARCH_EDGES = 8;
/** After a search of the whole graph, the next is put off for this many times as long. */
const REST_PER_SEARCH = 10;

/** The waits that a short search did not clear, oldest first. */
const unsearched = new Set<Wait>();
let nextSearchAtMs = 0;

/** An edge in the wait graph, from a load or a blocked thread to a claim. */
export class Wait {
  /** Called, once the wait has been unlinked, if it turns out to close a long cycle. */
  onCycle: (() => void) | undefined;

  private constructor(
    private readonly graph: WaitGraph,
    private edge: number,
    readonly from: number,
    readonly to: number,
    /** The node of the thread that runs the awaited load, or `NO_RUNNER`. */
    readonly runner: number,
  ) {}

  /** Returns nothing if the claim has ended. `server` will run the claim, if it is queued. */
  static forClaim(
    threads: ThreadTable,
    from: number,
    claim: ClaimRef,
    server: number,
  ): Wait | undefined {
    const watch = claim.table.watch(claim, from, server);
    return watch && new Wait(threads.waits, watch.edge, from, claim.id, watch.runner);
  }

  /**
   * A full search for each wait would take time with the square of the graph's size. A cycle never
   * ends by itself, so one search can later serve all the waits that this leaves in doubt.
   */
  closesShortCycle(): boolean {
    const isCycle = atOneInstant((all) => all.needsLoad(this.to, this.from, SHORT_SEARCH_EDGES));
    if (isCycle === undefined) {
      if (unsearched.size === 0) startChecking(findLongCycles);
      unsearched.add(this);
    }
    return isCycle === true;
  }

  /** Ends the wait. Calling it again does nothing. */
  unlink(): void {
    this.graph.remove(this.edge);
    this.edge = 0;
    if (unsearched.delete(this) && unsearched.size === 0) stopChecking(findLongCycles);
  }
}

/** Breaks each knot of cycles at its newest wait. That may not undo it, so the others stay in doubt. */
function findLongCycles(): void {
  const startMs = monotonicMs();
  if (startMs < nextSearchAtMs) return;
  const waits = [...unsearched].reverse();
  const components = atOneInstant((all) => all.componentsFrom(waits.map((wait) => wait.to)));
  const newestIn = new Map<number | undefined, Wait>();
  for (const wait of waits) {
    const component = components.get(wait.to);
    if (component !== components.get(wait.from)) unsearched.delete(wait);
    else if (!newestIn.has(component)) newestIn.set(component, wait);
  }
  if (unsearched.size === 0) stopChecking(findLongCycles);
  nextSearchAtMs = startMs + REST_PER_SEARCH * (monotonicMs() - startMs);
  for (const wait of newestIn.values()) {
    wait.unlink();
    wait.onCycle?.();
  }
}

/** Records that each of `loads` waits for `to`, which this thread runs. */
export function linkLoads(threads: ThreadTable, loads: number[], to: number): () => void {
  const edges = loads.map((from) => threads.waits.add({ from, to, runner: THIS_THREAD }));
  return (): void => {
    for (const edge of edges) threads.waits.remove(edge);
  };
}

/** Holds the locks of all the process's graphs, in order, so that what `look` finds is consistent. */
export function atOneInstant<T>(look: (waits: AllWaits) => T): T {
  const graphs = ThreadTable.joined()
    .sort((a, b) => a.id - b.id)
    .map((table) => table.waits);
  const holdFrom = (index: number): T =>
    index < graphs.length
      ? graphs[index].lock.holdFor(holdFrom, index + 1)
      : look(new AllWaits(graphs));
  return holdFrom(0);
}

/** The waits of the whole process, while their graphs are locked. */
export class AllWaits {
  constructor(private readonly graphs: WaitGraph[]) {}

  /**
   * Whether `load` is `other`, or needs its result. It searches from both ends in step, since what
   * one load needs and what needs the other are seldom both large. It returns nothing if it has
   * followed `mostEdges` from each end and still cannot tell.
   */
  needsLoad(load: number, other: number, mostEdges = Infinity): boolean | undefined {
    if (load === other) return true;
    let edges = 0;
    const needing = search(this.graphs, End.TO, other);
    for (const needed of search(this.graphs, End.FROM, load)) {
      const { done, value } = needing.next();
      if (needed === other || value === load) return true;
      if (done) break;
      if (++edges === mostEdges) return undefined;
    }
    return false;
  }

  /** Gives one number to loads that need each other, among all that `loads` need. */
  componentsFrom(loads: number[]): Map<number, number> {
    return componentsOf(loads, (load) => {
      const needed: number[] = [];
      for (const graph of this.graphs) {
        for (const [next] of graph.edgesAt(End.FROM, load)) needed.push(next);
      }
      return needed;
    });
  }

  /** Whether the thread with this node cannot go on while this thread is blocked. */
  needsThisThread(node: number): boolean {
    return node === THIS_THREAD || this.awaitsThisThread(node);
  }

  /** Whether what this thread is blocked on needs this thread. */
  awaitsItself(): boolean {
    return this.awaitsThisThread(THIS_THREAD);
  }

  private awaitsThisThread(node: number): boolean {
    const reached = new Set<number>();
    const leave = (from: number): void => {
      for (const graph of this.graphs) {
        // A load cannot end while the thread that runs it is blocked.
        for (const [load, runner] of graph.edgesAt(End.FROM, from)) reached.add(load).add(runner);
      }
    };
    leave(node);
    for (const next of reached) {
      if (next === THIS_THREAD) return true;
      leave(next);
    }
    return false;
  }
}

/** A breadth-first search that leaves each node by the edges that have it at `end`, one at a time. */
function* search(graphs: WaitGraph[], end: End, start: number): Generator<number, void> {
  const reached = new Set([start]);
  for (const node of reached) {
    for (const graph of graphs) {
      for (const [next] of graph.edgesAt(end, node)) {
        reached.add(next);
        yield next;
      }
    }
  }
}
