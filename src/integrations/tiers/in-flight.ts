import { clearInterval, setInterval } from 'node:timers';
import { ignore } from '../../support/ignore.js';
import { MAX_TIMER_MS } from '../../support/limits.js';

/** Unlike `Promise.all`, it fails only once nothing is still running. */
export async function allOrFirstFailure(works: Promise<unknown>[]): Promise<void> {
  for (const work of await Promise.allSettled(works)) {
    if (work.status === 'rejected') throw work.reason;
  }
}

/** Keeps the thread alive while there is work, which a store's sockets and timers never do. */
export class InFlight {
  private readonly works = new Set<Promise<unknown>>();
  private timer: NodeJS.Timeout | undefined;

  add<T>(work: Promise<T>): Promise<T> {
    if (this.works.size === 0) this.timer = setInterval(ignore, MAX_TIMER_MS);
    this.works.add(work);
    return work.finally(() => {
      this.works.delete(work);
      if (this.works.size === 0) clearInterval(this.timer);
    });
  }

  /** Resolves when no work is left. */
  async drained(): Promise<void> {
    while (this.works.size > 0) await Promise.allSettled(this.works);
  }
}
