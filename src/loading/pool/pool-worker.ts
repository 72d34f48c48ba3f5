/**
 * The piscina task that a pool thread runs: import the user's module, then take jobs from shared
 * memory until there have been none for a while. Async loads overlap, but a thread that has some in
 * flight first leaves a job to a less busy thread, in case they turn to heavy work after an `await`.
 */
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers/promises';
import { encodeError } from '../../codec/errors.js';
import type { Mailbox } from '../../store/mailbox.js';
import { type Seat, type Seats, SeatState } from '../../store/seats.js';
import { CacheError } from '../../support/errors.js';
import { type Job, queuedJobs, takeJob } from '../jobs.js';
import { importModule } from './import-module.js';
import { type JobServer, type PoolOrders, poolThread } from './pool-thread.js';

const LINGER_MS = 1000;
/** An idle thread first blocks, which wakes sooner than its event loop, but stalls its timers. */
const BLOCKING_WAIT_MS = 1;
/** How long a busy thread leaves a job for a running thread, and for one that has yet to start. */
const PATIENCE_MS = 10;
const COLD_PATIENCE_MS = 300;
/** How long a suspect runs without another, so that a second failure points to one of them. */
const SUSPECT_ALONE_MS = 1000;

/** An error is sent encoded, because piscina drops its properties. */
export interface SeatReport {
  failure?: Uint8Array;
  tag?: number;
}

class SeatedThread {
  /** In the order they began, and so of their deadlines. */
  private readonly inFlight = new Set<Job>();
  private suspect: { job: Job; sinceMs: number } | undefined;
  /** Since when jobs have been waiting that this thread left for others. */
  private leftSinceMs: number | undefined;

  constructor(
    private readonly server: JobServer,
    private readonly seats: Seats,
    private readonly seat: Seat,
    private readonly timeoutMs: number | undefined,
  ) {}

  async serve(): Promise<void> {
    const { seat, seats } = this;
    seat.reset(SeatState.SERVING, this.server.store.threads.token);
    for (let busyAtMs = performance.now(); !seats.isStopping;) {
      const rung = seat.bell.read();
      const mailbox = this.nextMailbox();
      if (!mailbox) this.leftSinceMs = undefined;
      if (mailbox && this.isOurTurn()) {
        this.runJobFrom(mailbox);
        await setImmediate();
        busyAtMs = performance.now();
      } else if (mailbox || this.inFlight.size > 0) {
        await seat.bell.wait(rung, mailbox ? PATIENCE_MS : LINGER_MS);
        busyAtMs = performance.now();
      } else if (performance.now() - busyAtMs < LINGER_MS) {
        if (!seat.bell.waitSync(rung, BLOCKING_WAIT_MS)) await seat.bell.wait(rung, LINGER_MS);
      } else if (this.runsOtherLoads()) {
        busyAtMs = performance.now();
      } else {
        return;
      }
    }
    await this.server.close();
  }

  /** A loader may start a load and not wait for it, as when it reads a key that is due a reload. */
  private runsOtherLoads(): boolean {
    const { boards, threads } = this.server.store;
    return boards.some((board) => board.runBy(threads.token).length > 0);
  }

  private nextMailbox(): Mailbox | undefined {
    const { jobs, suspectJobs } = this.server.store;
    const { suspect } = this;
    const isWatchingOne =
      suspect &&
      this.inFlight.has(suspect.job) &&
      performance.now() - suspect.sinceMs < SUSPECT_ALONE_MS;
    if (suspectJobs.size() > 0 && !isWatchingOne) return suspectJobs;
    return jobs.size() > 0 ? jobs : undefined;
  }

  private isOurTurn(): boolean {
    const lessBusy = this.seats.all.filter((seat) => seat.loads < this.inFlight.size);
    if (lessBusy.length === 0) return true;
    const isCold = lessBusy.some((seat) => seat.state !== SeatState.SERVING);
    const nowMs = performance.now();
    if (this.leftSinceMs === undefined) this.seats.summon();
    return nowMs - (this.leftSinceMs ??= nowMs) >= (isCold ? COLD_PATIENCE_MS : PATIENCE_MS);
  }

  private runJobFrom(mailbox: Mailbox): void {
    const { seat, server } = this;
    // Counted first, so that a thread that queues a job from now on looks for another seat.
    seat.loads = this.inFlight.size + 1;
    const job = takeJob(server.store, mailbox, this.timeoutMs);
    if (!job) return this.publishLoad();
    if (queuedJobs(server.store) > 0) this.seats.summon();
    if (mailbox === server.store.suspectJobs) this.suspect = { job, sinceMs: performance.now() };
    this.inFlight.add(job);
    this.publishLoad();
    seat.callDeadlineMs = job.deadlineMs;
    const pending = server.serve(job).filter((flight) => !flight.ending);
    const finish = (): void => {
      this.inFlight.delete(job);
      this.publishLoad();
    };
    if (pending.length === 0) finish();
    else
      void Promise.all(pending.map((flight) => flight.ended()))
        .then(finish)
        .then(this.wake);
    seat.callDeadlineMs = 0;
  }

  private readonly wake = (): void => {
    if (queuedJobs(this.server.store) > 0) this.seat.bell.ring();
  };

  private publishLoad(): void {
    const [oldest] = this.inFlight;
    this.seat.deadlineMs = oldest?.deadlineMs ?? Infinity;
    this.seat.loads = this.inFlight.size;
  }
}

export default async function takeSeat(seat: number): Promise<SeatReport> {
  const orders = poolThread.orders as PoolOrders;
  try {
    await importModule(orders.moduleUrl);
    if (!poolThread.server) throw notBuilt(orders);
  } catch (error) {
    const packet = encodeError(error);
    return { failure: new Uint8Array(packet.view()), tag: packet.tag };
  }
  const { server } = poolThread;
  const seats = server.store.seats as Seats;
  await new SeatedThread(server, seats, seats.all[seat], orders.timeoutMs).serve();
  return {};
}

function notBuilt({ moduleUrl, name }: PoolOrders): CacheError {
  return new CacheError(
    'NO_LOADER',
    `The loader pool imported ${moduleUrl}, but that module does not build the cache ` +
      `${JSON.stringify(name)} with a loader. Build it at the module's top level.`,
  );
}
