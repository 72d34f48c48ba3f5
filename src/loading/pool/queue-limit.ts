/**
 * The pool's `maxQueue`. A place in the queue is a flag on a claim, which its segment counts in the
 * same transaction, so no death can leak one. The lock here only makes callers take places in turn,
 * and is taken before a segment's.
 */
import { Arena } from '../../memory/arena.js';
import type { Memory } from '../../memory/memory.js';
import { monotonicMs } from '../../support/clock.js';
import type { ClaimRef, ClaimTable } from '../claims/claim-table.js';
import { type Seats, SeatState } from './seats.js';

/** A thread whose loads are being refused spends at most this share of its time on sweeps. */
const SWEEP_SHARE = 1 / 20;

export class QueueLimit {
  private readonly arena: Arena;
  private nextSweepAtMs = 0;

  constructor(
    memory: Memory,
    private readonly tables: readonly ClaimTable[],
    private readonly seats: Seats,
    readonly maxQueue: number,
  ) {
    this.arena = new Arena(memory);
  }

  /** How many loads wait for a pool thread. Takes no lock. */
  size(): number {
    return this.tables.reduce((sum, { records }) => sum + records.placesTaken(), 0);
  }

  /** Gives places to as many of one job's claims as fit, from the first, and returns how many. */
  admit(claims: readonly ClaimRef[]): number {
    if (this.size() + claims.length > this.maxQueue) this.dropDeadCallers();
    return this.arena.transact(() => {
      const size = this.size();
      const room = Math.max(0, this.maxQueue - size);
      // A job that goes straight to a free thread does not wait, whatever its size.
      const fits = claims.length <= room || (size === 0 && this.hasFreeThread());
      const admitted = fits ? claims : claims.slice(0, room);
      for (const claim of admitted) claim.table.takePlace(claim);
      return admitted.length;
    });
  }

  private dropDeadCallers(): void {
    const startMs = monotonicMs();
    if (startMs < this.nextSweepAtMs) return;
    for (const table of this.tables) table.sweep();
    this.nextSweepAtMs = startMs + (monotonicMs() - startMs) / SWEEP_SHARE;
  }

  /** Asks the claims, since a caller may have its value before the seat shows that the job has ended. */
  private hasFreeThread(): boolean {
    return this.seats.all.some(
      ({ state, token }) =>
        state !== SeatState.SERVING ||
        this.tables.every((table) => table.runBy(token).length === 0),
    );
  }
}
