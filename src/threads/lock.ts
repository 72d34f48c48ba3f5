/**
 * A lock that survives its owner. Its word holds the owner's token, so a waiter can ask whether
 * the owner is dead, take the lock from it, and repair what it left half done. An exception under
 * the lock, a stack overflow included, is handled the same way: the lock is marked as abandoned,
 * and whoever takes it next repairs.
 *
 * While free, the word holds a negative number that changes with every release, so it is also a
 * sequence lock for readers.
 *
 *   word 0   2..3
 *   STATE    RELEASES
 */
import { isStill } from './validate.js';

export const LOCK_WORDS = 4;
const STATE = 0;
const RELEASES_FLOAT = 1;

const SLEEPERS = 1 << 30;
const OWNER_MASK = SLEEPERS - 1;
/** Held, by no token. */
const ABANDONED = SLEEPERS;

const SPINS = 400;
const SLEEP_MS = 5;

/** What a lock needs to know of threads. */
export interface Liveness {
  readonly token: number;
  isDead(token: number): boolean;
}

/** A mutex in shared memory. Not reentrant. */
export class Lock {
  private readonly words: Int32Array;
  private readonly floats: Float64Array;

  /** `repair` runs under the lock after a death, and may itself be cut short and run again. */
  constructor(
    buffer: SharedArrayBuffer,
    byteOffset: number,
    private readonly threads: Liveness,
    private readonly repair: () => void = (): void => {},
  ) {
    this.words = new Int32Array(buffer, byteOffset, LOCK_WORDS);
    this.floats = new Float64Array(buffer, byteOffset, LOCK_WORDS / 2);
  }

  /** Runs `action` under the lock. It must not call users' code. */
  hold<T>(action: () => T): T {
    return this.holdFor(action, undefined);
  }

  /** Like `hold`, with an argument for `action`, which spares a hot caller a closure. */
  holdFor<A, T>(action: (argument: A) => T, argument: A): T {
    const { words } = this;
    const seen = words[STATE];
    const isOurs =
      seen <= 0 && Atomics.compareExchange(words, STATE, seen, this.threads.token) === seen;
    const needsRepair = !isOurs && this.acquireContended();
    let result: T;
    try {
      if (needsRepair) this.repair();
      result = action(argument);
    } catch (error) {
      // No function of ours is called from here on: the stack may be full.
      Atomics.store(words, STATE, ABANDONED);
      Atomics.notify(words, STATE, 1);
      throw error;
    }
    const free = ++this.floats[RELEASES_FLOAT] | (1 << 31);
    if (Atomics.exchange(words, STATE, free) & SLEEPERS) Atomics.notify(words, STATE, 1);
    return result;
  }

  isHeld(): boolean {
    return Atomics.load(this.words, STATE) > 0;
  }

  /** Starts a read without the lock: a sequence for `isUnchangedSince`, or -1 if the lock is held. */
  readSequence(): number {
    const releases = this.floats[RELEASES_FLOAT];
    return Atomics.load(this.words, STATE) === freeState(releases) ? releases : -1;
  }

  /** Whether nobody has held the lock since `readSequence`. The count of releases never wraps. */
  isUnchangedSince(sequence: number): boolean {
    return (
      isStill(this.words, STATE, freeState(sequence)) && this.floats[RELEASES_FLOAT] === sequence
    );
  }

  /** Returns true if the lock was taken from an owner that had not finished. */
  private acquireContended(): boolean {
    const { words, threads } = this;
    let mine = threads.token;
    for (let spins = 0; ; spins++) {
      const seen = Atomics.load(words, STATE);
      const owner = seen & OWNER_MASK;
      const isOrphan =
        seen > 0 &&
        (owner === 0 || owner === threads.token || (spins > SPINS && threads.isDead(owner)));
      if (seen <= 0 || isOrphan) {
        if (Atomics.compareExchange(words, STATE, seen, mine) === seen) return isOrphan;
      } else if (spins >= SPINS) {
        // Having slept, we cannot know that we were the only sleeper.
        mine |= SLEEPERS;
        Atomics.compareExchange(words, STATE, seen, seen | SLEEPERS);
        Atomics.wait(words, STATE, seen | SLEEPERS, SLEEP_MS);
      }
    }
  }
}

function freeState(releases: number): number {
  return releases === 0 ? 0 : releases | (1 << 31);
}
