/** Reloads the entries that are due, read or not, a slice at a time so that the event loop turns. */
import { monotonicMs } from '../support/clock.js';
import { backgroundTimeout } from '../support/no-context.js';
import type { Loads } from './loads.js';
import type { LoadingParts } from './parts.js';
import { USUAL_TERMS } from './terms.js';

const RELOADS_PER_SLICE = 1024;
const MOST_IN_FLIGHT_PER_ROUND = 16 * RELOADS_PER_SLICE;
/** The longest that a round holds up the next. */
const LONGEST_ROUND_MS = 1000;

/** The reloads of what was due at one instant. */
interface Round {
  /** By the ticker. */
  readonly dueAtMs: number;
  readonly startedAtMs: number;
  inFlight: number;
  hasMore: boolean;
}

export class EagerRefresh<K, V> {
  private round: Round | undefined;
  private slices = 0;

  constructor(
    private readonly parts: LoadingParts<K, V>,
    private readonly loads: Loads<K, V>,
  ) {}

  /**
   * A round waits for the last to end, so that there is a moment with no reload in flight, when a
   * process that has nothing else to do can exit.
   */
  tick(): void {
    const last = this.round;
    const startedAtMs = monotonicMs();
    const isBusy = last && (last.hasMore || last.inFlight > 0);
    if (isBusy && startedAtMs - last.startedAtMs < LONGEST_ROUND_MS) return;
    this.round = { dueAtMs: this.parts.clock.now(), startedAtMs, inFlight: 0, hasMore: true };
    this.advance(this.round);
  }

  private advance(round: Round): void {
    if (round !== this.round || this.loads.isClosed) return;
    try {
      round.hasMore = this.reloadSlice(round);
    } catch (error) {
      round.hasMore = false;
      this.parts.notifier.reportError(error, undefined);
    }
    if (round.hasMore) backgroundTimeout(() => this.advance(round), 1);
  }

  /** Says whether more entries are due. */
  private reloadSlice(round: Round): boolean {
    const { store, shared, keys, clock } = this.parts;
    const { dueAtMs } = round;
    const dueSegments = (): typeof store.segments =>
      store.segments.filter(({ entries }) => (entries.reloads?.firstPriority() ?? 0) < dueAtMs);
    const segments = dueSegments();
    const room = Math.min(MOST_IN_FLIGHT_PER_ROUND - round.inFlight, this.roomInQueue());
    if (segments.length === 0 || room <= 0) return segments.length > 0;
    const againAtMs = Math.max(dueAtMs, clock.now()) + (store.config.refreshAfterWriteMs ?? 0);
    const share = Math.ceil(RELOADS_PER_SLICE / segments.length);
    const due = [];
    for (let turn = 0, first = this.slices++; turn < segments.length; turn++) {
      const segment = segments[(first + turn) % segments.length];
      due.push(...segment.takeDueReloads(dueAtMs, againAtMs, Math.min(share, room - due.length)));
    }
    const located = due.map((packet) => keys.decode(packet)).filter(({ key }) => key !== undefined);
    // With `batchLoads` they go by the batch, which keeps to its `maxSize`.
    for (const load of this.loads.reloadDue(located, USUAL_TERMS, !shared.batch)) {
      if (load) round.inFlight++;
      load?.onEnd(() => round.inFlight--);
    }
    return dueSegments().length > 0;
  }

  /** Half of the pool's queue is left to callers. */
  private roomInQueue(): number {
    const limit = this.parts.shared.queueLimit;
    return limit ? Math.max(1, Math.floor(limit.maxQueue / 2)) - limit.size() : Infinity;
  }
}
