/**
 * Who waits for which load, across threads and caches, so that a wait that could never end is
 * refused. An edge runs from a load, or from a blocked thread, to a load, and says which thread
 * runs that load. Loads have positive ids; a thread's node is negative.
 *
 *   header     USED  COUNT  FREE  (unused)
 *   buckets    the first edge of each chain, by FROM and then by TO
 *   each edge  FROM (2)  NEXT  BACK  TO (2)  NEXT  BACK  RUNNER  WRITER
 *
 * WRITER is the token of the thread that added the edge. It is stored last, and 0 marks a free
 * record. The chains, the free list and the count all follow from that, and are rebuilt after a death.
 */
import { performance } from 'node:perf_hooks';
import { MAX_THREADS } from '../support/limits.js';
import { type Liveness, Lock, LOCK_WORDS } from './lock.js';

/** The two ends of an edge, as offsets in its record. Each is in a chain of its own. */
export const End = { FROM: 0, TO: 4 } as const;
export type End = (typeof End)[keyof typeof End];
const ENDS = Object.values(End);
/** In an end: the next edge of the chain, and the word that points to this one. */
const NEXT = 2;
const BACK = 3;
const RUNNER = 8;
const WRITER = 9;
const EDGE_WORDS = 10;

const USED = 0;
const COUNT = 1;
const FREE = 2;
const FIRST_BUCKET = 4;
const BUCKETS = 2 ** 15;
const FIRST_EDGE = FIRST_BUCKET + 2 * BUCKETS;

/** Past this many waits of loads for loads, a cycle among the further ones goes unnoticed. */
const LOAD_EDGES = 2 ** 17;
/** The rest are kept for blocked threads, which have one each. */
const EDGES = LOAD_EDGES + MAX_THREADS;
const GRAPH_WORDS = FIRST_EDGE + EDGES * EDGE_WORDS;
export const WAIT_GRAPH_BYTES = 4 * (LOCK_WORDS + GRAPH_WORDS);
/** How often a graph that is full of loads is searched for the edges of dead threads. */
const SWEEP_GAP_MS = 1000;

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
  readonly lock: Lock;
  private readonly words: Int32Array;
  private readonly floats: Float64Array;
  private nextSweepAtMs = 0;

  constructor(
    buffer: SharedArrayBuffer,
    byteOffset: number,
    private readonly threads: Liveness,
  ) {
    this.lock = new Lock(buffer, byteOffset, threads, () => this.rebuild());
    this.words = new Int32Array(buffer, byteOffset + 4 * LOCK_WORDS, GRAPH_WORDS);
    this.floats = new Float64Array(buffer, byteOffset + 4 * LOCK_WORDS, GRAPH_WORDS / 2);
  }

  /** Returns what `remove` takes: 0 if there was no room. */
  add({ from, to, runner }: Edge): number {
    const { words, floats } = this;
    return this.lock.hold(() => {
      if (!this.makeRoom(from < 0)) return 0;
      const edge = words[FREE] || FIRST_EDGE + words[USED]++ * EDGE_WORDS;
      words[FREE] = words[edge + NEXT];
      floats[(edge + End.FROM) >> 1] = from;
      floats[(edge + End.TO) >> 1] = to;
      words[edge + RUNNER] = runner;
      this.chain(edge);
      words[edge + WRITER] = this.threads.token;
      return edge;
    });
  }

  remove(edge: number): void {
    if (edge === 0) return;
    this.lock.hold(() => {
      if (this.words[edge + WRITER] === 0) return;
      this.unchain(edge);
      this.free(edge);
    });
  }

  /** Records that a load has changed hands, or has ended. */
  setRunner(load: number, runner: number): void {
    const { words } = this;
    this.lock.hold(() => {
      for (let edge = words[bucketOf(End.TO, load)]; edge; edge = words[edge + End.TO + NEXT]) {
        if (this.nodeAt(edge, End.TO) === load) words[edge + RUNNER] = runner;
      }
    });
  }

  /** The current waits that have `node` at this end. Needs the lock. */
  *edgesAt(end: End, node: number): Generator<[otherNode: number, runner: number], void> {
    const { words } = this;
    const otherEnd = end === End.FROM ? End.TO : End.FROM;
    for (let edge = words[bucketOf(end, node)]; edge; edge = words[edge + end + NEXT]) {
      if (this.nodeAt(edge, end) !== node || !this.isCurrent(edge)) continue;
      yield [this.nodeAt(edge, otherEnd), words[edge + RUNNER]];
    }
  }

  /** How many waits are current. */
  size(): number {
    return this.lock.hold(() => this.records().filter((edge) => this.isCurrent(edge)).length);
  }

  /** Whether the edge is a live thread's wait for an unfinished load. */
  private isCurrent(edge: number): boolean {
    const { words } = this;
    return words[edge + RUNNER] !== LOAD_ENDED && !this.threads.isDead(words[edge + WRITER]);
  }

  private makeRoom(isForThread: boolean): boolean {
    const limit = isForThread ? EDGES : LOAD_EDGES;
    if (this.words[COUNT] >= limit && (isForThread || performance.now() >= this.nextSweepAtMs)) {
      this.rebuild();
      this.nextSweepAtMs = performance.now() + SWEEP_GAP_MS;
    }
    return this.words[COUNT] < limit;
  }

  /** Frees the edges of dead threads, too. */
  private rebuild(): void {
    const { words } = this;
    words.fill(0, COUNT, FIRST_EDGE);
    for (const edge of this.records()) {
      if (this.threads.isDead(words[edge + WRITER])) this.free(edge);
      else this.chain(edge);
    }
  }

  private chain(edge: number): void {
    const { words } = this;
    for (const end of ENDS) {
      const bucket = bucketOf(end, this.nodeAt(edge, end));
      const next = words[bucket];
      words[edge + end + NEXT] = next;
      words[edge + end + BACK] = bucket;
      if (next) words[next + end + BACK] = edge + end + NEXT;
      words[bucket] = edge;
    }
    words[COUNT]++;
  }

  private unchain(edge: number): void {
    const { words } = this;
    for (const end of ENDS) {
      const next = words[edge + end + NEXT];
      const back = words[edge + end + BACK];
      words[back] = next;
      if (next) words[next + end + BACK] = back;
    }
    words[COUNT]--;
  }

  private free(edge: number): void {
    const { words } = this;
    words[edge + WRITER] = 0;
    words[edge + NEXT] = words[FREE];
    words[FREE] = edge;
  }

  private nodeAt(edge: number, end: End): number {
    return this.floats[(edge + end) >> 1];
  }

  /** Every record that has ever held an edge. */
  private records(): number[] {
    return Array.from({ length: this.words[USED] }, (_, index) => FIRST_EDGE + index * EDGE_WORDS);
  }
}

/** An id is a thread's number above a counter, which spreads well as it is. */
function bucketOf(end: End, node: number): number {
  const hash = (node | 0) + Math.imul(node / 2 ** 32, 0x9e3779b1);
  return FIRST_BUCKET + (end === End.FROM ? 0 : BUCKETS) + (hash & (BUCKETS - 1));
}
