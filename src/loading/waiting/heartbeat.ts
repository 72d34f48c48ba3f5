/**
 * One timer for all the loads that this thread waits for. It has them look for deaths and lost
 * wake-ups, and it keeps the thread alive while a caller waits, which `Atomics.waitAsync` does not.
 */
import { clearInterval } from 'node:timers';
import { backgroundInterval } from '../../support/no-context.js';

const BEAT_MS = 15;
/** With more waits than this, they take turns. */
const MOST_CHECKS_PER_BEAT = 2000;

const checks = new Set<() => void>();
let waitingCallers = 0;
let timer: NodeJS.Timeout | undefined;

/** Calls `check` on each beat, until `stopChecking`. */
export function startChecking(check: () => void): void {
  checks.add(check);
  beating();
}

export function stopChecking(check: () => void): void {
  checks.delete(check);
}

/** Keeps the thread alive until `callerDone`. */
export function callerWaiting(): void {
  if (waitingCallers === 0) beating().ref();
  waitingCallers++;
}

export function callerDone(): void {
  if (--waitingCallers === 0) timer?.unref();
}

function beating(): NodeJS.Timeout {
  return (timer ??= backgroundInterval(beat, BEAT_MS));
}

function beat(): void {
  if (checks.size === 0 && waitingCallers === 0) {
    clearInterval(timer);
    timer = undefined;
  }
  let left = Math.min(checks.size, MOST_CHECKS_PER_BEAT);
  for (const check of checks) {
    if (left-- === 0) break;
    checks.delete(check);
    checks.add(check);
    check();
  }
}
