/** The wait of `getSync`, which refuses to begin if it could never end. */
import { Role } from '../../memory/roster.js';
import { monotonicMs } from '../../support/clock.js';
import { NO_RUNNER, threadNode } from '../../threads/wait-graph.js';
import { ClaimState } from '../claims/claim-records.js';
import type { Pending } from '../claims/claim-table.js';
import type { SharedLoads } from '../claims/shared-loads.js';
import { recursiveLoad, wouldBlock } from '../errors.js';
import type { Caller, Load } from '../load.js';
import type { LoadingParts } from '../parts.js';
import { SeatState } from '../pool/seats.js';
import { type AllWaits, atOneInstant, THIS_THREAD, Wait } from './waits.js';

const BLOCKED_CHECK_MS = 10;

/**
 * Blocks until the load ends or the real clock reaches `untilMs`. `parent` is the node of the load
 * whose loader is the caller.
 */
export function blockOn<K, V>(
  { shared, backlog }: LoadingParts<K, V>,
  load: Load<K, V>,
  caller: Caller<K, V>,
  parent: number | undefined,
  untilMs: number,
): void {
  const sinceMs = monotonicMs();
  while (!load.ending) {
    backlog.relieve();
    const pending = load.advance(caller);
    const nowMs = monotonicMs();
    if (load.ending || nowMs >= untilMs) return;
    if (!pending || load.state === 'racing') {
      const isCycle = parent !== undefined && atOneInstant((all) => all.needsLoad(load.id, parent));
      throw (isCycle ? recursiveLoad : wouldBlock)(load.key.key);
    }
    if (pending.status.state === ClaimState.QUEUED) load.summon(nowMs - sinceMs, caller);
    if (load.state !== 'waiting') continue;
    sleepOn(shared, load, pending, parent, Math.min(BLOCKED_CHECK_MS, untilMs - nowMs));
  }
}

/** The node of the thread that will run a queued load, unless that is the pool's job. */
export function serverNode({ seats, store }: SharedLoads): number {
  const server = seats ? 0 : store.roster.elect(Role.LOADER);
  return server === 0 ? NO_RUNNER : threadNode(store.threads.threadIdOf(server));
}

function sleepOn<K, V>(
  shared: SharedLoads,
  load: Load<K, V>,
  { words, stateWord, status }: Pending,
  parent: number | undefined,
  timeoutMs: number,
): void {
  const { threads } = shared.store;
  const server = status.state === ClaimState.QUEUED ? serverNode(shared) : NO_RUNNER;
  const wait = Wait.forClaim(threads, THIS_THREAD, load, server);
  if (!wait) return;
  try {
    // A cycle that closed between the two checks would pass for a deadlock.
    const refusal = atOneInstant((all) => {
      if (parent !== undefined && all.needsLoad(load.id, parent)) return recursiveLoad;
      const isStuck =
        wait.runner === NO_RUNNER ? poolNeedsThisThread(shared, all) : all.awaitsItself();
      return isStuck ? wouldBlock : undefined;
    });
    if (refusal) throw refusal(load.key.key);
    threads.rearm();
    Atomics.wait(words, stateWord, status.state, timeoutMs);
  } finally {
    wait.unlink();
  }
}

/** Whether every thread of a full pool is blocked, waiting for this one. */
function poolNeedsThisThread({ seats, store }: SharedLoads, all: AllWaits): boolean {
  return !!seats?.all.every(
    (seat) =>
      seat.state === SeatState.SERVING &&
      all.needsThisThread(threadNode(store.threads.threadIdOf(seat.token))),
  );
}
