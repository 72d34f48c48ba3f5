/**
 * A process ignores its own messages, because the writer updates shared memory itself. That is
 * safe only while the writer can be relied on to do so. A writer that loses track of a write changes
 * the origin, so that the message, however late, looks like another process's. One that dies is
 * found by its seat among the `writers`, and the listener does the same for it. So is one
 * whose cache was closed under it, which leaves its seat abandoned.
 */

import { randomBytes } from 'node:crypto';
import type { ThisThread } from './shared-words.js';

/** The origin of a message that every process obeys, its sender too. */
export const ANONYMOUS = 0n;
/** In a seat, in place of a token. */
const ABANDONED = -1;

export class Origin {
  private writesInFlight = 0;
  private seat = -1;

  constructor(
    private readonly thread: ThisThread,
    private readonly isCacheOpen: () => boolean,
  ) {
    Atomics.compareExchange(thread.words.origin, 0, ANONYMOUS, randomOrigin());
  }

  isOwn(origin: bigint): boolean {
    return origin === Atomics.load(this.thread.words.origin, 0);
  }

  /** Returns the origin for a message. Call `endWrite` once shared memory reflects the write. */
  beginWrite(): bigint {
    const { words, token } = this.thread;
    this.writesInFlight++;
    for (let seat = 0; this.seat < 0 && seat < words.writers.length; seat++) {
      if (Atomics.compareExchange(words.writers, seat, 0, token) === 0) this.seat = seat;
    }
    return this.seat < 0 ? ANONYMOUS : Atomics.load(words.origin, 0);
  }

  endWrite(): void {
    if (--this.writesInFlight > 0 || this.seat < 0) return;
    Atomics.store(this.thread.words.writers, this.seat, this.isCacheOpen() ? 0 : ABANDONED);
    this.seat = -1;
  }

  /** Makes every message still on its way count as another process's. */
  disown(): void {
    Atomics.store(this.thread.words.origin, 0, randomOrigin());
  }

  /** Says whether a thread has died in the middle of a write, and disowns that write. */
  disownDeadWriters(): boolean {
    const { writers } = this.thread.words;
    let isAnyDead = false;
    for (let seat = 0; seat < writers.length; seat++) {
      const token = Atomics.load(writers, seat);
      const isGone = token === ABANDONED || (token !== 0 && this.thread.isDead(token));
      if (!isGone) continue;
      this.disown();
      Atomics.compareExchange(writers, seat, token, 0);
      isAnyDead = true;
    }
    return isAnyDead;
  }
}

function randomOrigin(): bigint {
  return randomBytes(8).readBigInt64BE() | 1n;
}
