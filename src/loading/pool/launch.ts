/**
 * Starts a cache's loader pool. piscina runs on a supervisor thread of its own, and its workers take
 * their jobs straight from shared memory. So the pool works while the thread that started it is
 * blocked, and never keeps the process alive. It ends with that thread, and then another starts it.
 */
import { existsSync } from 'node:fs';
import { performance } from 'node:perf_hooks';
import { Worker, workerData } from 'node:worker_threads';
import { Role } from '../../memory/roster.js';
import type { Seats } from './seats.js';
import type { Store } from '../../store/store.js';
import { reasonOf } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { withoutContext } from '../../support/no-context.js';
import type { SharedLoads } from '../claims/shared-loads.js';
import { callerDone, callerWaiting } from '../waiting/heartbeat.js';
import { failQueuedJobs } from '../jobs.js';
import { handDownSetup, type PoolSetup, RESIGNED } from './pool-thread.js';

const LONGEST_STOP_MS = 2000;

/**
 * The role that this thread has in any cache that it has open. A pool inherits the `env` of the
 * thread that starts it, and Watt gives an application's only to that application's workers.
 */
export const HOSTING_ROLE =
  Object(workerData).applicationConfig && Object(workerData).worker ? Role.POOL_HOST : 0;

/** Gets the pool to look at the queue. Only if `isUrgent` does a thread but the creator start it. */
export function summonPool(
  shared: SharedLoads,
  seats: Seats,
  setup: PoolSetup,
  isUrgent: boolean,
): void {
  const { threads, roster } = shared.store;
  const { host } = seats;
  if (!threads.isDead(host)) return seats.summon();
  const preferred = isUrgent ? 0 : roster.elect(Role.POOL_HOST) || roster.elect(Role.OPEN);
  if (preferred !== 0 && preferred !== threads.token) return roster.wakeupOf(preferred).signal();
  if (!seats.replaceHost(host, threads.token)) return;
  const fail = (error: CacheError): void => {
    failQueuedJobs(shared, error);
    seats.replaceHost(threads.token, 0);
  };
  try {
    withoutContext(() => watchSupervisor(startSupervisor(setup), fail));
  } catch (error) {
    fail(poolFailure(error));
  }
}

/** Resolves when the pool of a cache that is no longer open has ended. */
export async function poolEnded({ threads }: Store, seats: Seats): Promise<void> {
  const giveUpAtMs = performance.now() + LONGEST_STOP_MS;
  seats.supervisorWakeup.signal();
  callerWaiting();
  for (;;) {
    const seen = seats.supervisorWakeup.read();
    if (threads.isDead(seats.host) || performance.now() > giveUpAtMs) return callerDone();
    await seats.supervisorWakeup.wait(seen, LONGEST_STOP_MS / 20);
  }
}

/** The error for a pool that cannot run at all. */
export function poolFailure(cause: unknown): CacheError {
  const reason = reasonOf(cause);
  return new CacheError(
    'UNSUPPORTED',
    `The loader pool could not start: ${reason}. It needs the files of threadcache and piscina, ` +
      "so in a bundle mark threadcache as external, and keep the cache's module a file of its own.",
    { cause },
  );
}

function startSupervisor(setup: PoolSetup): Worker {
  // A CommonJS bundle has no import.meta.url.
  const base = import.meta.url as string | undefined;
  const script = base && new URL('./pool-supervisor.js', base);
  if (!script || !existsSync(script)) throw new Error('threadcache has been bundled');
  const previous = handDownSetup(setup);
  try {
    return new Worker(script, {
      name: 'threadcache',
      argv: process.argv.slice(2),
      execArgv: execArgv(),
    });
  } finally {
    handDownSetup(previous);
  }
}

/** Once it has resigned, the queue may be another supervisor's, so its end must not touch that. */
function watchSupervisor(supervisor: Worker, fail: (error: CacheError) => void): void {
  let hasResigned = false;
  let crash: unknown;
  supervisor
    .on('message', (message) => (hasResigned ||= message === RESIGNED))
    .on('error', (error) => (crash = error))
    .on('exit', (code) => {
      if (!hasResigned) fail(supervisorEnded(crash ?? new Error(`exit code ${code}`)));
    })
    .unref();
}

function supervisorEnded(cause: unknown): CacheError {
  return new CacheError(
    'UNSUPPORTED',
    `The loader pool's supervisor thread ended: ${reasonOf(cause)}. Modules preloaded with ` +
      '--require or --import can run there too, so guard their start-up work with isMainThread.',
    { cause },
  );
}

/** Inherited, unless it has `--input-type`, with which a worker cannot run a file. */
function execArgv(): string[] | undefined {
  if (!process.execArgv.some((flag) => flag.startsWith('--input-type'))) return undefined;
  return process.execArgv.filter((flag) => flag === '--no-addons');
}
