import { threadId } from 'node:worker_threads';
import { threadLocal } from '../threads/thread-local.js';

const ids = threadLocal('load ids', () => ({ last: 0 }));
const FIRST_ID = (threadId % 2 ** 21) * 2 ** 32;

/** An id that no other load in flight in the process has. */
export function nextLoadId(): number {
  ids.last = ids.last === 2 ** 32 - 1 ? 1 : ids.last + 1;
  return FIRST_ID + ids.last;
}

/**
 * Loads by id. The newest is kept out of the `Map`, so a load that ends before the next begins
 * never touches it: a `Map` that is filled and emptied all the time makes garbage that outlives
 * collections, and so grows the thread's heap by tens of megabytes.
 */
export class LoadIndex<L extends { id: number }> {
  private newest: L | undefined;
  private readonly older = new Map<number, L>();

  get(id: number): L | undefined {
    return this.newest?.id === id ? this.newest : this.older.get(id);
  }

  add(load: L): void {
    if (this.newest) this.older.set(this.newest.id, this.newest);
    this.newest = load;
  }

  delete(load: L): void {
    if (load === this.newest) this.newest = undefined;
    else if (this.older.get(load.id) === load) this.older.delete(load.id);
  }

  all(): L[] {
    return [...this.older.values(), ...(this.newest ? [this.newest] : [])];
  }
}
