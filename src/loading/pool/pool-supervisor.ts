/**
 * The supervisor thread. It owns the piscina pool, seats a thread for each job that no other will
 * take, replaces threads that are stuck, and ends when the pool has gone idle.
 */
import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import { decodeError } from '../../codec/errors.js';
import { Outcome } from '../../store/claims.js';
import { LoadTally, Role } from '../../memory/roster.js';
import { Memory } from '../../memory/memory.js';
import { type Seat, type Seats, SeatState } from '../../store/seats.js';
import { Store } from '../../store/store.js';
import { reasonOf } from '../../support/brief.js';
import { Packet } from '../../support/packet.js';
import { deadlineAfter, failQueuedJobs, queuedJobs } from '../jobs.js';
import { importFailure, importTimedOut } from './import-module.js';
import { poolFailure } from './launch.js';
import { handDownOrders, type PoolOrders, poolThread, RESIGNED } from './pool-thread.js';
import type { SeatReport } from './pool-worker.js';

const IDLE_TIMEOUT_MS = 4000;
const CHECK_MS = 50;
const TIMEOUT_CHECK_MS = 10;
/** A thread whose own timer is this late is stuck. */
const TIMER_GRACE_MS = 100;
const STOP_GRACE_MS = 200;
const RESEAT_DELAY_MS = 1000;
/** What a thread is given beyond `loadTimeout` to start and import the module. */
const START_GRACE_MS = 10_000;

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
    private readonly store: Store,
    private readonly seats: Seats,
    private readonly pool: Piscina<number, SeatReport>,
    private readonly orders: PoolOrders,
  ) {}

  async run(): Promise<void> {
    const { store, seats, pool } = this;
    const checkMs = this.orders.timeoutMs === undefined ? CHECK_MS : TIMEOUT_CHECK_MS;
    seats.isStopping = false;
    for (const seat of seats.all) seat.reset(SeatState.VACANT);
    while (store.members.elect(Role.OPEN) !== 0) {
      const rung = seats.supervisorBell.read();
      this.seatThreads();
      for (const [seat, task] of this.tasks) this.replaceIfStuck(seat, task);
      if (this.tasks.size === 0 && pool.threads.length === 0 && queuedJobs(store) === 0) break;
      await seats.supervisorBell.wait(rung, checkMs);
    }
    // The threads get a moment to abort their loaders' signals.
    seats.isStopping = true;
    for (const seat of seats.all) seat.bell.ring();
    const tasks = Promise.all([...this.tasks.values()].map((task) => task.done));
    await Promise.race([tasks, sleep(STOP_GRACE_MS, undefined, { ref: false })]);
    await pool.destroy();
  }

  private seatThreads(): void {
    if (this.isServing() && performance.now() < this.noSeatingBeforeMs) return;
    const free = [...this.tasks.keys()].filter((seat) => seat.loads === 0).length;
    const vacant = this.seats.all.filter((seat) => !this.tasks.has(seat));
    for (const seat of vacant.slice(0, Math.max(0, queuedJobs(this.store) - free))) {
      seat.reset(SeatState.STARTING);
      const abort = new AbortController();
      const startByMs = deadlineAfter(this.orders.timeoutMs) + START_GRACE_MS;
      this.tasks.set(seat, { abort, done: this.occupy(seat, abort.signal), startByMs });
    }
  }

  private async occupy(seat: Seat, signal: AbortSignal): Promise<void> {
    let failure: unknown;
    try {
      const report = await this.pool.run(this.seats.all.indexOf(seat), { signal });
      if (report.failure) failure = decodeError(Packet.from(report.failure, report.tag));
    } catch (error) {
      const { moduleUrl } = this.orders;
      if (seat.state === SeatState.STARTING) {
        failure = signal.aborted ? importTimedOut(moduleUrl) : importFailure(moduleUrl, error);
      } else if (!signal.aborted && !this.seats.isStopping) {
        warnOfCrash(error);
      }
    }
    seat.reset(SeatState.VACANT);
    this.tasks.delete(seat);
    if (failure !== undefined && !this.seats.isStopping) {
      if (this.isServing()) this.noSeatingBeforeMs = performance.now() + RESEAT_DELAY_MS;
      else failQueuedJobs(this.store, failure);
    }
    this.seats.supervisorBell.ring();
  }

  private isServing(): boolean {
    return this.seats.all.some((seat) => seat.state === SeatState.SERVING);
  }

  /**
   * A job is known by its deadline. The culprit is the job whose loader has not returned, or the
   * only job. If there is neither, all are run again as suspects, and one caught twice times out.
   */
  private replaceIfStuck(seat: Seat, { abort, startByMs }: Task): void {
    const nowMs = performance.now();
    if (seat.state === SeatState.STARTING && nowMs > startByMs) return abort.abort();
    const { token, loads, deadlineMs, callDeadlineMs } = seat;
    if (nowMs <= (callDeadlineMs || deadlineMs + TIMER_GRACE_MS)) return;
    const culprit = callDeadlineMs || (loads === 1 ? deadlineMs : undefined);
    const tally = new LoadTally();
    for (const [ticket, status] of this.store.boards.flatMap((board) => board.runBy(token))) {
      const isCaughtTwice = culprit === undefined && status.isSuspect && nowMs > status.deadlineMs;
      if (status.deadlineMs !== culprit && !isCaughtTwice) {
        ticket.board.giveUp(ticket, token, culprit === undefined);
      } else {
        ticket.board.fail(ticket, token, { outcome: Outcome.TIMED_OUT }, tally);
      }
    }
    abort.abort();
  }
}

function warnOfCrash(error: unknown): void {
  const reason = reasonOf(error);
  process.emitWarning(`A loader pool thread ended, and will be replaced: ${reason}`, 'threadcache');
}

async function supervise(orders: PoolOrders): Promise<void> {
  const store = new Store(Memory.open(orders.handle));
  const seats = store.seats as Seats;
  const { host } = seats;
  const keepAlive = setInterval(() => {}, 2 ** 30);
  try {
    const { Piscina } = await import('piscina');
    handDownOrders(orders);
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
    await new Supervisor(store, seats, pool, orders).run();
  } catch (error) {
    failQueuedJobs(store, poolFailure(error));
  }
  clearInterval(keepAlive);
  parentPort?.postMessage(RESIGNED);
  seats.replaceHost(host, 0);
  seats.supervisorBell.ring();
  setInterval(exitOnceOutputIsSent, CHECK_MS).unref();
}

/** A preload's timers and sockets would keep this thread for ever. */
function exitOnceOutputIsSent(): void {
  if (process.stdout.writableLength + process.stderr.writableLength === 0) process.exit();
}

void supervise(poolThread.orders as PoolOrders);
