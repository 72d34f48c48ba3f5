import { arenaBytes } from '../../memory/arena.js';
import { Mailbox } from '../../memory/mailbox.js';
import type { Store } from '../../store/store.js';
import type { StoreConfig } from '../../store/store-config.js';
import { QueueLimit } from '../pool/queue-limit.js';
import { Seats, seatsBytes } from '../pool/seats.js';
import type { LoadSettings } from '../terms.js';
import { BatchQueue } from './batch-queue.js';
import { ClaimTable } from './claim-table.js';
import { STRANDED_BYTES, StrandedClaims } from './stranded.js';

/** One thread's view of what loading keeps in a cache's shared memory. Make one for each store. */
export class SharedLoads {
  /** One for each segment. */
  readonly tables: readonly ClaimTable[];
  /** Loads for the pool or the creator to run, and those that were on a thread that died or hung. */
  readonly jobs: Mailbox;
  readonly suspectJobs: Mailbox;
  readonly seats: Seats | undefined;
  readonly queueLimit: QueueLimit | undefined;
  readonly batch: BatchQueue | undefined;
  readonly stranded: StrandedClaims;

  constructor(readonly store: Store) {
    const { batch } = (JSON.parse(store.memory.settings) as { load: LoadSettings }).load;
    const { poolThreads = 0, poolMaxQueue } = store.config;
    const { controlArena, controlHeap, memory, roster, segments, threads } = store;
    this.stranded = new StrandedClaims(memory, threads);
    this.tables = segments.map(
      (segment) => new ClaimTable(segment, threads, roster, store.tagLog, this.stranded),
    );
    this.jobs = new Mailbox(controlArena, controlHeap);
    this.suspectJobs = new Mailbox(controlArena, controlHeap);
    this.seats = poolThreads > 0 ? new Seats(memory, poolThreads) : undefined;
    if (this.seats && poolMaxQueue !== undefined) {
      this.queueLimit = new QueueLimit(memory, this.tables, this.seats, poolMaxQueue);
    }
    this.batch = batch && new BatchQueue(memory, batch.maxSize, batch.maxDelayMs);
  }

  /** The control memory that the store must have to spare. */
  static controlBytes({ store, load }: { store: StoreConfig; load: LoadSettings }): number {
    const poolBytes = store.poolThreads ? seatsBytes(store.poolThreads) : 0;
    const arenas = Number(!!load.batch) + Number(store.poolMaxQueue !== undefined);
    return STRANDED_BYTES + poolBytes + arenas * arenaBytes(false);
  }

  tableFor(hash: number): ClaimTable {
    return this.tables[this.store.segmentFor(hash).index];
  }

  queuedJobs(): number {
    return this.jobs.size() + this.suspectJobs.size();
  }
}
