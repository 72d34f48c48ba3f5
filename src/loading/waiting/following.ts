/** Watches a claim that another thread answers for, from the event loop. */
import { monotonicMs } from '../../support/clock.js';
import { withoutContext } from '../../support/no-context.js';
import { ClaimState } from '../claims/claim-records.js';
import type { Pending } from '../claims/claim-table.js';
import { startChecking, stopChecking } from './heartbeat.js';

interface Followed {
  advance(): Pending | undefined;
  summon(queuedMs: number): void;
}

/**
 * Advances `load` now, whenever its claim changes, and on each heartbeat. Since the first step may
 * end the load, `onStart` is first given the function that stops all that.
 */
export function follow(load: Followed, onStart: (stop: () => void) => void): void {
  // A claim that is queued again, after a death, starts a new wait.
  let queuedAtMs = monotonicMs();
  let asleepOn: Pending | undefined;
  const step = (): Pending | undefined => {
    const pending = load.advance();
    if (!pending || asleepOn) return pending;
    asleepOn = pending;
    const sleep = Atomics.waitAsync(pending.words, pending.stateWord, pending.status.state);
    void Promise.resolve(sleep.value).then(() => {
      asleepOn = undefined;
      step();
    });
    return pending;
  };
  const check = (): void => {
    if (step()?.status.state === ClaimState.QUEUED) load.summon(monotonicMs() - queuedAtMs);
    else queuedAtMs = monotonicMs();
  };
  onStart(() => {
    stopChecking(check);
    if (asleepOn) Atomics.notify(asleepOn.words, asleepOn.stateWord);
  });
  startChecking(check);
  // The load may outlive the request that happens to be its first caller.
  withoutContext(step);
}
