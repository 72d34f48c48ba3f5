/** Decides where a load runs, and sends those that do not run at once to a job or to the batch. */
import { clearTimeout } from 'node:timers';
import { types } from 'node:util';
import { Role } from '../memory/roster.js';
import { monotonicMs } from '../support/clock.js';
import { backgroundTimeout } from '../support/no-context.js';
import type { BatchStatus, HandOver } from './claims/batch-queue.js';
import { noLoader, overloaded } from './errors.js';
import {
  deadlineAfter,
  encodeJobItems,
  type Job,
  type JobItem,
  postJob,
  startJobItems,
} from './jobs.js';
import type { LoadingParts } from './parts.js';
import { poolThread } from './pool/pool-thread.js';
import { isUsual, type LoadTerms, type LocatedKey, USUAL_TERMS } from './terms.js';

/** Where a load goes: to a loader on this thread, in a job to another, or into the batch. */
export type Route = 'here' | 'job' | 'batch';

/** How loads are queued. By default, as a job that calls `load`. */
export interface Sending {
  isBatched?: boolean;
  /** Whether the job calls `loadAll`. */
  isBulk?: boolean;
  isSuspect?: boolean;
  /** Whether they have been let into the pool's queue before, and so are never refused. */
  wasAdmitted?: boolean;
}

/** A load whose claim this thread has queued. */
interface Queued<K, V> extends JobItem {
  readonly key: LocatedKey<K>;
  readonly terms: LoadTerms<K, V>;
  refuse(error: unknown): void;
}

/** How long a batch that is due is left to the timers of the threads that added to it. */
const BATCH_GRACE_MS = 10;

type BatchTest = (status: BatchStatus) => boolean;

/** The batch that this object has added to, and will start when it is due. */
interface OwnBatch {
  number: number;
  hasOwnMiss: boolean;
  timer: NodeJS.Timeout;
}

export class Dispatcher<K, V> {
  private ownBatch: OwnBatch | undefined;

  constructor(
    private readonly parts: LoadingParts<K, V>,
    private readonly serve: (job: Job) => void,
  ) {}

  /** `isBlocking` is set for `getSync`, which waits for no batch. */
  routeOf(terms: LoadTerms<K, V>, isReload: boolean, isBlocking: boolean): Route {
    const isBatched =
      this.parts.shared.batch && !isBlocking && isUsual(terms) && this.loadsInBulk(isReload);
    return isBatched ? 'batch' : this.runsHere(terms, isBlocking) ? 'here' : 'job';
  }

  runsHere(terms: LoadTerms<K, V>, isBlocking: boolean): boolean {
    const { loader, prefersPool } = this.parts;
    if (terms.load) return true;
    if (!loader) return false;
    // A blocked thread could never finish an async function, but the pool can.
    return !prefersPool || (isBlocking && !types.isAsyncFunction(loader.load));
  }

  /** A blocked thread and a pool thread run a queued load themselves, so neither can starve. */
  steals(terms: LoadTerms<K, V>, isReload: boolean, isBlocking: boolean): boolean {
    const mayStarve = isBlocking || poolThread.isPoolThread;
    return mayStarve && this.routeOf(terms, isReload, isBlocking) === 'here';
  }

  /** Whether several keys are loaded by one `loadAll`. */
  loadsInBulk(isReload: boolean): boolean {
    const { loader, settings } = this.parts;
    const hasLoadAll = loader ? !!loader.loadAll : settings.hasLoadAll;
    return hasLoadAll && !(isReload && (loader ? loader.reload : settings.hasReload));
  }

  /** Whether this object runs the batches that it starts. */
  runsBatches(): boolean {
    const { batch } = this.parts.shared;
    return !!batch && this.runsHere(USUAL_TERMS, false) && this.loadsInBulk(false);
  }

  /** Whether the pool, or a thread other than `except`, would run a job. */
  hasServer(except = 0): boolean {
    const { shared, store } = this.parts;
    if (shared.seats) return true;
    const server = store.roster.elect(Role.LOADER);
    return server !== 0 && server !== except;
  }

  /** Posts loads on the same terms as one job, or adds one to the batch. It refuses those it cannot. */
  send(loads: Queued<K, V>[], { isBatched, isBulk, isSuspect, wasAdmitted }: Sending): void {
    const { shared, servers } = this.parts;
    const [{ terms, key }] = loads;
    try {
      const runsHere = this.runsHere(terms, false);
      if (!runsHere && !this.hasServer()) throw noLoader(key.key);
      const admitted = runsHere ? loads : this.admit(loads, !!wasAdmitted);
      if (admitted.length === 0) return;
      if (isBatched) return this.addToBatch(admitted[0]);
      const mailbox = isSuspect ? shared.suspectJobs : shared.jobs;
      postJob(mailbox, encodeJobItems(admitted), terms, !!isBulk);
      servers.summonServer(false);
    } catch (error) {
      for (const load of loads) load.refuse(error);
    }
  }

  /** For a waiter: starts a batch that its own threads have left, or any if the waiter is blocked. */
  hurryBatch(isBlocking: boolean): void {
    const isOverdue = ({ dueAtMs }: BatchStatus): boolean =>
      isBlocking || monotonicMs() > dueAtMs + BATCH_GRACE_MS;
    this.startBatchIf(isOverdue, () => !isBlocking);
  }

  /** Leaves this object's batch to another thread, since its timer will not fire. */
  close(): void {
    const { ownBatch } = this;
    if (!ownBatch) return;
    clearTimeout(ownBatch.timer);
    const isOwn = ({ number }: BatchStatus): boolean => number === ownBatch.number;
    if (this.hasServer()) this.startBatchIf(isOwn, () => false);
  }

  /** Refuses the loads for which the pool's queue has no room, and returns the others. */
  private admit(loads: Queued<K, V>[], wasAdmitted: boolean): Queued<K, V>[] {
    const limit = this.parts.shared.queueLimit;
    if (!limit) return loads;
    if (wasAdmitted) for (const load of loads) load.table.takePlace(load);
    const count = wasAdmitted ? loads.length : limit.admit(loads);
    for (const load of loads.slice(count)) load.refuse(overloaded(load.key.key, limit.maxQueue));
    return loads.slice(0, count);
  }

  /** If that fills the batch, it starts before this returns. */
  private addToBatch(item: JobItem): void {
    const { batch } = this.parts.shared;
    // No caller keeps this thread from being parked before its timer fires.
    if (item.isReload) item.table.setCallerless(item, true);
    const mayRunHere = (status: BatchStatus): boolean => !item.isReload || this.mayRun(status);
    this.handOverBatch(mayRunHere, (handOver) => {
      const status = batch?.add(item, handOver);
      if (status) this.startWhenDue(status, !item.isReload);
    });
  }

  /** Each thread that adds to a batch sets a timer, so none depends on another's event loop. */
  private startWhenDue({ number, dueAtMs }: BatchStatus, isMiss: boolean): void {
    if (this.ownBatch?.number === number) return void (this.ownBatch.hasOwnMiss ||= isMiss);
    clearTimeout(this.ownBatch?.timer);
    const start = (): void => {
      this.startBatchIf(
        (status) => status.number === number && this.mayRun(status),
        () => true,
      );
      if (this.ownBatch?.number === number) this.ownBatch = undefined;
    };
    const timer = backgroundTimeout(start, Math.max(1, Math.ceil(dueAtMs - monotonicMs())));
    this.ownBatch = { number, hasOwnMiss: isMiss, timer };
  }

  /** A thread with no caller in a batch may be parked while others' callers wait for it. */
  private mayRun({ number, hasMiss }: BatchStatus): boolean {
    return !hasMiss || (this.ownBatch?.number === number && this.ownBatch.hasOwnMiss);
  }

  /** It never throws: a batch that cannot be started stays, and its waiters try again. */
  private startBatchIf(isReady: BatchTest, mayRunHere: BatchTest): void {
    const { shared, notifier } = this.parts;
    if (!shared.batch?.size()) return;
    try {
      this.handOverBatch(mayRunHere, (handOver) => shared.batch?.takeIf(isReady, handOver));
    } catch (error) {
      notifier.reportError(error, undefined);
    }
  }

  /** Sees to the batch, if any, that `take` hands over under the queue's lock. */
  private handOverBatch(mayRunHere: BatchTest, take: (handOver: HandOver) => void): void {
    const { shared, settings, servers } = this.parts;
    let goOn: (() => unknown) | undefined;
    take((items, status) => {
      if (this.runsBatches() && mayRunHere(status)) {
        const deadlineMs = deadlineAfter(settings.timeoutMs);
        const claims = startJobItems(shared, items, deadlineMs);
        goOn = (): void => this.serve({ claims, terms: USUAL_TERMS, isBulk: true, deadlineMs });
      } else {
        postJob(shared.jobs, items, USUAL_TERMS, true);
        goOn = (): boolean => servers.summonServer(false);
      }
    });
    goOn?.();
  }
}
