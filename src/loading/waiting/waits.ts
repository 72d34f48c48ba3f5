/** Records waits in the wait graph, and finds those that could never end. */
import { threadId } from 'node:worker_threads';
import type { Ticket } from '../../store/load-board.js';
import { ThreadTable } from '../../threads/thread-table.js';
import { End, NO_RUNNER, threadNode, type WaitGraph } from '../../threads/wait-graph.js';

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
   * one load needs and what needs the other are seldom both large.
   */
  needsLoad(load: number, other: number): boolean {
    if (load === other) return true;
    const needing = search(this.graphs, End.TO, other);
    for (const needed of search(this.graphs, End.FROM, load)) {
      const { done, value } = needing.next();
      if (needed === other || value === load) return true;
      if (done) break;
    }
    return false;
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
