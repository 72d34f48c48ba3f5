/**
 * The supervisor thread. It owns the piscina pool, seats a thread for each job that no other will
 * take, replaces threads that are stuck, and ends when the pool has gone idle.
 */
import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import { decodeError, encodeError } from '../../codec/errors.js';
import { type ClaimStatus, type LoadResult, Outcome } from '../claims/claim-records.js';
import { LoadTally, Role } from '../../memory/roster.js';
import { Memory } from '../../memory/memory.js';
import { type Seat, type Seats, SeatState } from './seats.js';
import { Store } from '../../store/store.js';
import { reasonOf } from '../../support/brief.js';
import { Packet } from '../../support/packet.js';
import type { ClaimRef } from '../claims/claim-table.js';
import { SharedLoads } from '../claims/shared-loads.js';
import { poolThreadDied } from '../errors.js';
import { deadlineAfter, failQueuedJobs } from '../jobs.js';
import { importFailure, importTimedOut } from './import-module.js';
import { poolFailure } from './launch.js';
import { handDownSetup, type PoolSetup, poolThread, RESIGNED } from './pool-thread.js';
import type { SeatReport } from './pool-worker.js';

const IDLE_TIMEOUT_MS = 4000;
const CHECK_MS = 50;
const TIMEOUT_CHECK_MS = 10;
/** What a thread's own timer is given to end a load that has overrun. */
const TIMER_GRACE_MS = 100;
/** An idle thread shows progress only once a second. */
const IDLE_GRACE_MS = 2000;
const STOP_GRACE_MS = 200;
const RESEAT_DELAY_MS = 1000;
/** What a thread is given beyond `loadTimeout` to start and import the module. */
const START_GRACE_MS = 10_000;
/** While the culprit is unknown, each loss of a thread divides the suspects that run together by this. */
const SUSPECT_DIVISOR = 4;

type RunningClaim = [claim: ClaimRef, status: ClaimStatus];

/** The piscina task that fills one seat. */
interface Task {
  abort: AbortController;
  done: Promise<void>;
  startByMs: number;
}

class Supervisor {
  private readonly tasks = new Map<Seat, Task>();
  private noSeatingBeforeMs = 0;

  constructor(
    private readonly shared: SharedLoads,
    private readonly seats: Seats,
    private readonly pool: Piscina<number, SeatReport>,
    private readonly setup: PoolSetup,
  ) {}

  async run(): Promise<void> {
    const { shared, seats, pool } = this;
    const checkMs = this.setup.timeoutMs === undefined ? CHECK_MS : TIMEOUT_CHECK_MS;
    seats.isStopping = false;
    for (const seat of seats.all) seat.reset(SeatState.VACANT);
    while (shared.store.roster.elect(Role.OPEN) !== 0) {
      const seen = seats.supervisorWakeup.read();
      this.seatThreads();
      for (const [seat, task] of this.tasks) this.replaceIfStuck(seat, task);
      if (this.tasks.size === 0 && pool.threads.length === 0 && shared.queuedJobs() === 0) break;
      await seats.supervisorWakeup.wait(seen, checkMs);
    }
    // The threads get a moment to abort their loaders' signals.
    seats.isStopping = true;
    for (const seat of seats.all) seat.wakeup.signal();
    const tasks = Promise.all([...this.tasks.values()].map((task) => task.done));
    await Promise.race([tasks, sleep(STOP_GRACE_MS, undefined, { ref: false })]);
    await pool.destroy();
  }

  private seatThreads(): void {
    if (this.isServing() && performance.now() < this.noSeatingBeforeMs) return;
    const free = [...this.tasks.keys()].filter((seat) => seat.loads === 0).length;
    const vacant = this.seats.all.filter((seat) => !this.tasks.has(seat));
    for (const seat of vacant.slice(0, Math.max(0, this.shared.queuedJobs() - free))) {
      seat.reset(SeatState.STARTING);
      const abort = new AbortController();
      const startByMs = deadlineAfter(this.setup.timeoutMs) + START_GRACE_MS;
      this.tasks.set(seat, { abort, done: this.occupy(seat, abort.signal), startByMs });
    }
  }

  private async occupy(seat: Seat, signal: AbortSignal): Promise<void> {
    let failure: unknown;
    try {
      const report = await this.pool.run(this.seats.all.indexOf(seat), { signal });
      if (report.failure) failure = decodeError(Packet.from(report.failure, report.tag));
    } catch (error) {
      const { moduleUrl } = this.setup;
      if (seat.state === SeatState.STARTING) {
        failure = signal.aborted ? importTimedOut(moduleUrl) : importFailure(moduleUrl, error);
      } else if (!signal.aborted && !this.seats.isStopping) {
        warnOfCrash(error);
        this.recoverFromCrash(seat, error);
      }
    }
    seat.reset(SeatState.VACANT);
    this.tasks.delete(seat);
    if (failure !== undefined && !this.seats.isStopping) {
      if (this.isServing()) this.noSeatingBeforeMs = performance.now() + RESEAT_DELAY_MS;
      else failQueuedJobs(this.shared, failure);
    }
    this.seats.supervisorWakeup.signal();
  }

  private isServing(): boolean {
    return this.seats.all.some((seat) => seat.state === SeatState.SERVING);
  }

  /**
   * A thread is stuck if it has made no progress for a whole timeout, while a load of its own is
   * overdue or jobs wait. One that works through a burst is only late. The claims of one job have the
   * same deadline.
   */
  private replaceIfStuck(seat: Seat, { abort, startByMs }: Task): void {
    const nowMs = performance.now();
    if (abort.signal.aborted) return;
    if (seat.state === SeatState.STARTING && nowMs > startByMs) return abort.abort();
    const { loads, deadlineMs, callDeadlineMs, stuckAtMs, runningJob } = seat;
    const graceMs = callDeadlineMs ? 0 : TIMER_GRACE_MS;
    const isOverdue = nowMs > Math.max(callDeadlineMs || deadlineMs, stuckAtMs) + graceMs;
    const ignoresJobs = nowMs > stuckAtMs + IDLE_GRACE_MS && this.shared.queuedJobs() > 0;
    if (!isOverdue && !ignoresJobs) return;
    const running = this.claimsOf(seat);
    const culpritDeadlineMs = callDeadlineMs || (loads === 1 ? deadlineMs : 0);
    const culprits = culpritDeadlineMs
      ? running.filter(([, status]) => status.deadlineMs === culpritDeadlineMs)
      : this.culpritsAmong(running, runningJob);
    this.release(running, culprits, { outcome: Outcome.TIMED_OUT }, !culpritDeadlineMs);
    abort.abort();
  }

  /** No load fails for its first crash. */
  private recoverFromCrash(seat: Seat, cause: unknown): void {
    const running = this.claimsOf(seat);
    const culprits = this.culpritsAmong(running, seat.runningJob);
    const payload = encodeError(poolThreadDied(cause));
    this.release(running, culprits, { outcome: Outcome.ERROR, payload }, true);
  }

  private claimsOf({ token }: Seat): RunningClaim[] {
    return this.shared.tables.flatMap((table) => table.runBy(token));
  }

  /**
   * The suspect that the thread was running. If that is unknown, fewer suspects run together each
   * time, until one is caught alone.
   */
  private culpritsAmong(running: RunningClaim[], runningJob: number): RunningClaim[] {
    const { seats } = this;
    const suspects = running.filter(([, status]) => status.isSuspect);
    if (runningJob !== 0 && suspects.length > 0) {
      return suspects.filter(([claim]) => claim.id === runningJob);
    }
    const together = Math.min(suspects.length, seats.suspectLimit || Infinity);
    seats.suspectLimit = together > 1 ? Math.ceil(together / SUSPECT_DIVISOR) : 0;
    return together > 1 ? [] : suspects;
  }

  /** Fails the culprits, and leaves the other claims for their waiters to queue again. */
  private release(
    running: RunningClaim[],
    culprits: RunningClaim[],
    failure: LoadResult,
    areOthersSuspect: boolean,
  ): void {
    const tally = new LoadTally();
    for (const [claim, { owner }] of culprits) claim.table.fail(claim, owner, failure, tally);
    for (const [claim, { owner }] of running) claim.table.giveUp(claim, owner, areOthersSuspect);
  }
}

function warnOfCrash(error: unknown): void {
  const reason = reasonOf(error);
  process.emitWarning(`A loader pool thread ended, and will be replaced: ${reason}`, 'threadcache');
}

async function supervise(setup: PoolSetup): Promise<void> {
  const store = new Store(Memory.open(setup.handle));
  const shared = new SharedLoads(store);
  const seats = shared.seats as Seats;
  const { host } = seats;
  const keepAlive = setInterval(() => {}, 2 ** 30);
  try {
    const { Piscina } = await import('piscina');
    handDownSetup(setup);
    const pool = new Piscina<number, SeatReport>({
      filename: new URL('./pool-worker.js', import.meta.url).href,
      minThreads: 0,
      maxThreads: seats.all.length,
      idleTimeout: IDLE_TIMEOUT_MS,
      concurrentTasksPerWorker: 1,
      atomics: 'disabled',
      recordTiming: false,
      argv: process.argv.slice(2),
    });
    pool.on('error', warnOfCrash);
    await new Supervisor(shared, seats, pool, setup).run();
  } catch (error) {
    failQueuedJobs(shared, poolFailure(error));
  }
  clearInterval(keepAlive);
  parentPort?.postMessage(RESIGNED);
  seats.replaceHost(host, 0);
  seats.supervisorWakeup.signal();
  setInterval(exitOnceOutputIsSent, CHECK_MS).unref();
}

/** A preload's timers and sockets would keep this thread for ever. */
function exitOnceOutputIsSent(): void {
  if (process.stdout.writableLength + process.stderr.writableLength === 0) process.exit();
}

void supervise(poolThread.setup as PoolSetup);
