/** Ends the process if the main thread stops making progress, even by blocking for good. */
import { writeSync } from 'node:fs';
import { isMainThread, Worker, workerData } from 'node:worker_threads';

const HANG_SECONDS = 60;

/** Returns the function to call on progress. */
export function startWatchdog() {
  const progress = new Int32Array(new SharedArrayBuffer(4));
  new Worker(new URL(import.meta.url), { workerData: progress }).unref();
  return () => Atomics.add(progress, 0, 1);
}

if (!isMainThread) {
  // Counted in ticks, so that suspending the process is no hang.
  for (let ticks = 0; ticks < HANG_SECONDS;) {
    const seen = Atomics.load(workerData, 0);
    Atomics.wait(workerData, 0, seen, 1000);
    ticks = Atomics.load(workerData, 0) === seen ? ticks + 1 : 0;
  }
  writeSync(2, `FAILED: a call has hung for ${HANG_SECONDS} s\n`);
  process.kill(process.pid, 'SIGKILL');
}
