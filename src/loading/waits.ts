/** Records waits in the wait graph, and finds those that could never end. */
import { threadId } from 'node:worker_threads';
import type { Ticket } from '../store/load-board.js';
import { ThreadTable } from '../threads/thread-table.js';
import { type Edge, NO_RUNNER, threadNode } from '../threads/wait-graph.js';

const THIS_THREAD = threadNode(threadId);

/** A recorded wait. */
export interface Wait {
  /** The node of the thread that runs the awaited load, or `NO_RUNNER`. */
  runner: number;
  /** Ends the wait. Calling it again does nothing. */
  unlink(): void;
}

/** Records that the load `from` waits for a claim. Returns nothing if the claim has ended. */
export function linkToClaim(
  threads: ThreadTable,
  from: number,
  ticket: Ticket,
  server = NO_RUNNER,
): Wait | undefined {
  const watch = ticket.board.watch(ticket, from, server);
  if (!watch) return undefined;
  let { edge } = watch;
  const unlink = (): void => {
    threads.waits.remove(edge);
    edge = 0;
  };
  return { runner: watch.runner, unlink };
}

/** Records that this thread is blocked on a claim. `server` will run it, if it is queued. */
export function linkThread(threads: ThreadTable, ticket: Ticket, server: number): Wait | undefined {
  return linkToClaim(threads, THIS_THREAD, ticket, server);
}

/** Records that each of `loads` waits for `to`, which this thread runs. */
export function linkLoads(threads: ThreadTable, loads: number[], to: number): () => void {
  const edges = loads.map((from) => threads.waits.add({ from, to, runner: THIS_THREAD }));
  return (): void => {
    for (const edge of edges.reverse()) threads.waits.remove(edge);
  };
}

/** Whether the wait of `from` for `to`, just recorded, closes a cycle. Few need a snapshot. */
export function closesCycle(from: number, to: number): boolean {
  const graphs = ThreadTable.joined().map((table) => table.waits);
  return (
    graphs.some((graph) => graph.mayHaveEdge('from', to)) &&
    graphs.some((graph) => graph.mayHaveEdge('to', from)) &&
    new WaitSnapshot().needsLoad(to, from)
  );
}

/** The waits of the whole process at one time. */
export class WaitSnapshot {
  private readonly edgesFrom = new Map<number, Edge[]>();

  constructor() {
    for (const edge of ThreadTable.joined().flatMap((table) => table.waits.edges())) {
      const edges = this.edgesFrom.get(edge.from);
      if (edges) edges.push(edge);
      else this.edgesFrom.set(edge.from, [edge]);
    }
  }

  /** Whether `load` is `other`, or needs its result. */
  needsLoad(load: number, other: number): boolean {
    return this.reaches([load], other, (edge) => [edge.to]);
  }

  /** Whether the thread with this node cannot go on while this thread is blocked. */
  needsThisThread(node: number): boolean {
    return this.reaches([node], THIS_THREAD, loadAndRunner);
  }

  /** Whether what this thread is blocked on needs this thread. */
  awaitsItself(): boolean {
    const awaited = this.edgesFrom.get(THIS_THREAD)?.flatMap(loadAndRunner) ?? [];
    return this.reaches(awaited, THIS_THREAD, loadAndRunner);
  }

  private reaches(starts: number[], goal: number, follow: (edge: Edge) => number[]): boolean {
    const reached = new Set(starts);
    for (const node of reached) {
      if (node === goal) return true;
      for (const next of this.edgesFrom.get(node)?.flatMap(follow) ?? []) reached.add(next);
    }
    return false;
  }
}

/** A load cannot end while the thread that runs it is blocked. */
function loadAndRunner(edge: Edge): number[] {
  return [edge.to, edge.runner];
}
