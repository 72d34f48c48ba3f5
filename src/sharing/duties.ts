/**
 * What one thread does for a cache's other threads, whenever it is the one elected to: it runs their
 * loads, hears their removals, starts the pool and runs the timers. None of that belongs to a
 * request, so it runs in no request's context.
 */
import { clearInterval } from 'node:timers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { SharedLoads } from '../loading/claims/shared-loads.js';
import { takeJob } from '../loading/jobs.js';
import { summonPool } from '../loading/pool/launch.js';
import type { PoolSetup } from '../loading/pool/pool-thread.js';
import { Role } from '../memory/roster.js';
import type { Store } from '../store/store.js';
import { backgroundInterval, withoutContext } from '../support/no-context.js';
import type { CacheObject, OpenObjects } from './open-objects.js';
import type { CacheSettings } from './settings.js';

/** Work for other threads is done this much at a time, so that the event loop keeps turning. */
const DUTIES_PER_TURN = 256;
const SHORTEST_EAGER_TICK_MS = 5;
const LONGEST_EAGER_TICK_MS = 1000;

/** Emptied by `stop`, so that a pending wait keeps no closed cache's memory alive. */
interface Listening {
  duties: Duties | undefined;
}

export class Duties {
  private timers: NodeJS.Timeout[] = [];
  private listening: Listening | undefined;

  constructor(
    private readonly store: Store,
    private readonly loads: SharedLoads,
    private readonly settings: CacheSettings,
    private readonly objects: OpenObjects,
    private readonly poolSetup: () => PoolSetup,
  ) {}

  get hasTimers(): boolean {
    return this.settings.plain.cleanUpEveryMs !== undefined || !!this.store.config.eagerRefresh;
  }

  /** Does nothing if they are running. */
  startTimers(): void {
    if (this.timers.length > 0) return;
    const { cleanUpEveryMs } = this.settings.plain;
    const { eagerRefresh, refreshAfterWriteMs = Infinity } = this.store.config;
    if (cleanUpEveryMs !== undefined) {
      this.every(cleanUpEveryMs, Role.LISTENER, (object) => object.cleanUp());
    }
    if (eagerRefresh) {
      const tickMs = Math.max(SHORTEST_EAGER_TICK_MS, refreshAfterWriteMs / 8);
      this.every(Math.min(tickMs, LONGEST_EAGER_TICK_MS), Role.LOADER, (object) =>
        object.refreshEagerly(),
      );
    }
  }

  stopTimers(): void {
    for (const timer of this.timers.splice(0)) clearInterval(timer);
  }

  /** Starts to answer other threads, if this one has anything to do for them. */
  listen(): void {
    const { roles } = this.objects;
    const isUseful = roles & (Role.LOADER | Role.LISTENER) || (roles && this.loads.seats);
    if (this.listening || !isUseful) return;
    const listening = (this.listening = { duties: this });
    void withoutContext(() => answerWakeups(listening));
  }

  stop(): void {
    this.stopTimers();
    if (!this.listening) return;
    this.listening.duties = undefined;
    this.listening = undefined;
    this.store.roster.wakeupOf(this.store.threads.token).signal();
  }

  /** Gives up to `most` notices to this thread's listener, if it has one. */
  deliverNotices(most: number): void {
    withoutContext(() => this.objects.withRole(Role.LISTENER)?.deliverNotices(most));
  }

  /** For a listener that is about to go: delivers what is meant for this thread, so far. */
  deliverLastNotices(listener = this.objects.withRole(Role.LISTENER)): void {
    if (!listener || !this.isElected(Role.LISTENER)) return;
    if (this.loads.seats) this.store.roster.awaitReports();
    withoutContext(() => listener.deliverNotices(this.store.notices.size()));
  }

  /** Gets queued jobs run: by the pool, or by the thread elected to load. False if there is none. */
  summonServer(isUrgent: boolean): boolean {
    const { roster, threads } = this.store;
    const { seats } = this.loads;
    if (seats) {
      summonPool(this.loads, seats, this.poolSetup(), isUrgent);
      return true;
    }
    const server = roster.elect(Role.LOADER);
    if (server === threads.token && isUrgent) withoutContext(() => this.serveJobs());
    else if (server !== 0) roster.wakeupOf(server).signal();
    return server !== 0;
  }

  /** Does this thread's duties, and returns what to wait for before doing them again. */
  answer(): Promise<unknown> {
    const wakeup = this.store.roster.wakeupOf(this.store.threads.token);
    const seen = wakeup.read();
    const hasMoreNotices = this.deliverSomeNotices();
    return this.runQueuedJobs() || hasMoreNotices ? nextTurn() : wakeup.wait(seen);
  }

  /** Runs `duty` on a timer, in one thread: one that has `role`, if any has. */
  private every(periodMs: number, role: number, duty: (object: CacheObject) => void): void {
    const { roster, threads } = this.store;
    const tick = (): void => {
      const elected = roster.elect(role) || roster.elect(Role.OPEN);
      if (elected !== threads.token) return;
      const object = this.objects.withRole(role) ?? this.objects.withRole(Role.OPEN);
      try {
        if (object) duty(object);
      } catch (error) {
        object?.reportError(error);
      }
    };
    this.timers.push(backgroundInterval(tick, periodMs));
  }

  /** Says whether it stopped with notices left. */
  private deliverSomeNotices(): boolean {
    const { notices } = this.store;
    if (notices.size() === 0 || !this.isElected(Role.LISTENER)) return false;
    const listener = this.objects.withRole(Role.LISTENER);
    listener?.deliverNotices(DUTIES_PER_TURN);
    return !!listener && notices.size() > 0;
  }

  /** Says whether it stopped with jobs left. */
  private runQueuedJobs(): boolean {
    if (this.loads.queuedJobs() === 0) return false;
    if (!this.loads.seats) return this.isElected(Role.LOADER) && this.serveJobs();
    this.summonServer(false);
    return false;
  }

  private serveJobs(): boolean {
    const { jobs, suspectJobs } = this.loads;
    for (let served = 0; served < DUTIES_PER_TURN; served++) {
      const object = this.objects.withRole(Role.LOADER);
      const mailbox = suspectJobs.size() > 0 ? suspectJobs : jobs;
      const job = object && takeJob(this.loads, mailbox, this.settings.load.timeoutMs);
      if (!job) return false;
      object.serve(job);
    }
    return true;
  }

  private isElected(role: number): boolean {
    return this.store.roster.elect(role) === this.store.threads.token;
  }
}

async function answerWakeups(listening: Listening): Promise<void> {
  // The first round waits for no signal: there may be work that was meant for a thread that has gone.
  for (let woken: Promise<unknown> | undefined = Promise.resolve(); woken;) {
    await woken;
    woken = withoutContext(() => listening.duties?.answer());
  }
}
