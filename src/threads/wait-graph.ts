/**
 * Who waits for which load, across threads and caches, so that a wait that could never end is
 * refused. An edge runs from a load, or from a blocked thread, to a load, and says which thread
 * runs that load. Loads have positive ids; a thread's node is negative.
 *
 *   word 0..1  2..3  4       5
 *        FROM  TO    RUNNER  WRITER
 *
 * WRITER is the token of the thread that added the edge. It is stored last, and 0 marks a free
 * record, so a death leaves nothing to repair.
 */
import { MAX_THREADS } from '../support/limits.js';
import { type Liveness, Lock, LOCK_WORDS } from './lock.js';

const EDGE_WORDS = 6;
const FROM = 0;
const TO = 2;
const RUNNER = 4;
const WRITER = 5;
const USED = 0;
const FIRST_EDGE = 2;

/** Past this many waits of loads for loads, a cycle among the further ones goes unnoticed. */
const LOAD_EDGES = 32_768;
/** The rest are kept for blocked threads, which have one each. */
const EDGES = LOAD_EDGES + MAX_THREADS;
const GRAPH_WORDS = FIRST_EDGE + EDGES * EDGE_WORDS;
export const WAIT_GRAPH_BYTES = 4 * (LOCK_WORDS + GRAPH_WORDS);

/** In place of a runner: the load has not started, or it is over. */
export const NO_RUNNER = 0;
export const LOAD_ENDED = 1;

export interface Edge {
  from: number;
  to: number;
  /** A thread's node, or `NO_RUNNER`. */
  runner: number;
}

/** The node of a thread. */
export function threadNode(threadId: number): number {
  return -1 - threadId;
}

/** The edges in one thread table. */
export class WaitGraph {
  private readonly lock: Lock;
  private readonly words: Int32Array;
  private readonly floats: Float64Array;

  constructor(
    buffer: SharedArrayBuffer,
    byteOffset: number,
    private readonly threads: Liveness,
  ) {
    this.lock = new Lock(buffer, byteOffset, threads);
    this.words = new Int32Array(buffer, byteOffset + 4 * LOCK_WORDS, GRAPH_WORDS);
    this.floats = new Float64Array(buffer, byteOffset + 4 * LOCK_WORDS, GRAPH_WORDS / 2);
  }

  /** Returns what `remove` takes: 0 if there was no room. */
  add({ from, to, runner }: Edge): number {
    const { words, floats } = this;
    return this.lock.hold(() => {
      const edge = this.vacancy(from < 0 ? EDGES : LOAD_EDGES);
      if (edge === 0) return 0;
      words[edge + WRITER] = 0;
      floats[(edge + FROM) >> 1] = from;
      floats[(edge + TO) >> 1] = to;
      words[edge + RUNNER] = runner;
      words[edge + WRITER] = this.threads.token;
      return edge;
    });
  }

  remove(edge: number): void {
    if (edge === 0) return;
    const { words } = this;
    this.lock.hold(() => {
      words[edge + WRITER] = 0;
      while (words[USED] > 0 && this.isVacant(edgeAt(words[USED] - 1))) words[USED]--;
    });
  }

  /** Records that a load has changed hands, or has ended. */
  setRunner(load: number, runner: number): void {
    const { words, floats } = this;
    this.lock.hold(() => {
      for (let edge = edgeAt(words[USED] - 1); edge >= FIRST_EDGE; edge -= EDGE_WORDS) {
        if (floats[(edge + TO) >> 1] === load) words[edge + RUNNER] = runner;
      }
    });
  }

  /** Whether an edge may start at `node`, or end there. Far quicker than `edges`. */
  mayHaveEdge(end: 'from' | 'to', node: number): boolean {
    const { words, floats } = this;
    const field = end === 'from' ? FROM : TO;
    return this.lock.hold(() => {
      for (let edge = edgeAt(words[USED] - 1); edge >= FIRST_EDGE; edge -= EDGE_WORDS) {
        if (floats[(edge + field) >> 1] === node) return true;
      }
      return false;
    });
  }

  /** The waits of live threads for unfinished loads, all at one instant. */
  edges(): Edge[] {
    const { words, floats } = this;
    return this.lock.hold(() => {
      const edges: Edge[] = [];
      for (let edge = edgeAt(words[USED] - 1); edge >= FIRST_EDGE; edge -= EDGE_WORDS) {
        const runner = words[edge + RUNNER];
        if (runner === LOAD_ENDED || this.isVacant(edge)) continue;
        edges.push({ from: floats[(edge + FROM) >> 1], to: floats[(edge + TO) >> 1], runner });
      }
      return edges;
    });
  }

  /** Appends while it can, since most waits nest and so end in reverse order. */
  private vacancy(limit: number): number {
    const { words } = this;
    if (words[USED] < limit) return edgeAt(words[USED]++);
    for (let i = 0; i < limit; i++) if (this.isVacant(edgeAt(i))) return edgeAt(i);
    return 0;
  }

  private isVacant(edge: number): boolean {
    return this.threads.isDead(this.words[edge + WRITER]);
  }
}

function edgeAt(index: number): number {
  return FIRST_EDGE + index * EDGE_WORDS;
}
