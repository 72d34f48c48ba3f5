/**
 * The piscina task that a pool thread runs: import the user's module, then take jobs from shared
 * memory until there have been none for a while. Async loads overlap, but a thread that has some in
 * flight first leaves a job to a less busy thread, in case they turn to heavy work after an `await`.
 */
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers/promises';
import { encodeError } from '../../codec/errors.js';
import type { Mailbox } from '../../memory/mailbox.js';
import { type Seat, type Seats, SeatState } from './seats.js';
import { CacheError } from '../../support/errors.js';
import { deadlineAfter, type Job, takeJob } from '../jobs.js';
import { importModule } from './import-module.js';
import { JobTracker } from './job-tracker.js';
import { Pacer } from './pacer.js';
import { type JobServer, type PoolSetup, poolThread } from './pool-thread.js';

const LINGER_MS = 1000;
/** An idle thread first blocks, which wakes sooner than its event loop, but stalls its timers. */
const BLOCKING_WAIT_MS = 1;
/** How long a busy thread leaves a job for a running thread, and for one that has yet to start. */
const PATIENCE_MS = 10;
const COLD_PATIENCE_MS = 300;
/** How long the limit on suspects holds one back, since those in flight may be waiting for it. */
const SUSPECT_PATIENCE_MS = 1000;
/** How often a thread that is waiting for its loads shows that its event loop turns. */
const BEATS_PER_TIMEOUT = 8;

/** An error is sent encoded, because piscina drops its properties. */
export interface SeatReport {
  failure?: Uint8Array;
  tag?: number;
}

class SeatedThread {
  /** In the order they began, and so of their deadlines. */
  private readonly inFlight = new Set<Job>();
  /** Those of them that were on a thread that died or hung. */
  private readonly suspects = new Set<Job>();
  private suspectStartedAtMs = 0;
  private readonly tracker: JobTracker;
  private readonly pacer: Pacer | undefined;
  /** Since when jobs have been waiting that this thread left for others. */
  private leftSinceMs: number | undefined;

  constructor(
    private readonly server: JobServer,
    private readonly seats: Seats,
    private readonly seat: Seat,
    private readonly timeoutMs: number | undefined,
  ) {
    this.tracker = new JobTracker(seat);
    this.pacer = timeoutMs === undefined ? undefined : new Pacer(seats, timeoutMs);
    if (timeoutMs !== undefined) poolThread.noteProgress = this.noteProgress;
  }

  async serve(): Promise<void> {
    const { seat, seats } = this;
    seat.reset(SeatState.SERVING, this.server.sharedLoads.store.threads.token);
    const beatMs = Math.min(LINGER_MS, Math.ceil((this.timeoutMs ?? Infinity) / BEATS_PER_TIMEOUT));
    for (let busyAtMs = performance.now(); !seats.isStopping;) {
      this.noteProgress();
      const seen = seat.wakeup.read();
      const mailbox = this.nextMailbox();
      if (!mailbox) this.leftSinceMs = undefined;
      if (mailbox && this.isOurTurn()) {
        this.runJobFrom(mailbox);
        await setImmediate();
        busyAtMs = performance.now();
      } else if (mailbox || this.inFlight.size > 0) {
        await seat.wakeup.wait(seen, mailbox ? Math.min(PATIENCE_MS, beatMs) : beatMs);
        busyAtMs = performance.now();
      } else if (performance.now() - busyAtMs < LINGER_MS) {
        if (!seat.wakeup.waitSync(seen, BLOCKING_WAIT_MS)) await seat.wakeup.wait(seen, LINGER_MS);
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
    const { tables, store } = this.server.sharedLoads;
    return tables.some((table) => table.runBy(store.threads.token).length > 0);
  }

  private nextMailbox(): Mailbox | undefined {
    const { jobs, suspectJobs } = this.server.sharedLoads;
    if (suspectJobs.size() > 0 && this.hasRoomForSuspect()) return suspectJobs;
    return jobs.size() > 0 ? jobs : undefined;
  }

  private hasRoomForSuspect(): boolean {
    const hasRoom = this.suspects.size < (this.seats.suspectLimit || Infinity);
    return hasRoom || performance.now() - this.suspectStartedAtMs >= SUSPECT_PATIENCE_MS;
  }

  private isOurTurn(): boolean {
    if (this.pacer?.allowsAnother(this.inFlight.size) === false) return false;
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
    const job = takeJob(server.sharedLoads, mailbox, this.timeoutMs);
    if (!job) return this.publishLoad();
    if (server.sharedLoads.queuedJobs() > 0) this.seats.summon();
    if (job.claims.length === 0) return this.publishLoad();
    if (mailbox === server.sharedLoads.suspectJobs) {
      this.suspects.add(job);
      this.suspectStartedAtMs = performance.now();
      this.tracker.start();
    }
    this.pacer?.jobStarted(this.inFlight.size === 0);
    this.inFlight.add(job);
    this.publishLoad();
    seat.callDeadlineMs = job.deadlineMs;
    this.tracker.setCalling(job.claims[0].id);
    const pending = server.serve(job).filter((load) => !load.ending);
    this.tracker.setCalling(0);
    const finish = (): void => {
      this.inFlight.delete(job);
      if (this.suspects.delete(job) && this.suspects.size === 0) this.tracker.stop();
      this.pacer?.jobEnded();
      this.publishLoad();
    };
    if (pending.length === 0) finish();
    else
      void Promise.all(pending.map((load) => load.ended()))
        .then(finish)
        .then(this.wake);
    seat.callDeadlineMs = 0;
  }

  private readonly wake = (): void => {
    if (this.server.sharedLoads.queuedJobs() > 0) this.seat.wakeup.signal();
  };

  private readonly noteProgress = (): void => {
    this.seat.stuckAtMs = deadlineAfter(this.timeoutMs);
  };

  private publishLoad(): void {
    this.noteProgress();
    const [oldest] = this.inFlight;
    this.seat.deadlineMs = oldest?.deadlineMs ?? Infinity;
    this.seat.loads = this.inFlight.size;
  }
}

export default async function takeSeat(seat: number): Promise<SeatReport> {
  const setup = poolThread.setup as PoolSetup;
  try {
    await importModule(setup.moduleUrl);
    if (!poolThread.server) throw notBuilt(setup);
  } catch (error) {
    const packet = encodeError(error);
    return { failure: new Uint8Array(packet.view()), tag: packet.tag };
  }
  const { server } = poolThread;
  const seats = server.sharedLoads.seats as Seats;
  await new SeatedThread(server, seats, seats.all[seat], setup.timeoutMs).serve();
  poolThread.noteProgress = undefined;
  return {};
}

function notBuilt({ moduleUrl, name }: PoolSetup): CacheError {
  return new CacheError(
    'NO_LOADER',
    `The loader pool imported ${moduleUrl}, but that module does not build the cache ` +
      `${JSON.stringify(name)} with a loader. Build it at the module's top level.`,
  );
}
