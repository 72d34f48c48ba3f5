/**
 * The loader pool as every thread sees it: which thread hosts it, and a seat for each pool thread.
 * The supervisor takes and vacates seats, and a seated thread writes only its own.
 *
 *   first line   HOST  SUPERVISOR_WAKEUP  IS_STOPPING  SUSPECT_LIMIT  BUSY_MS_PER_JOB (2)
 *   each seat    DEADLINE_MS (2)  CALL_DEADLINE_MS (2)  STUCK_AT_MS (2)  RUNNING_JOB (2)
 *                STATE  TOKEN  LOADS  WAKEUP
 */
import { Wakeup } from '../../threads/wakeup.js';
import { LINE_BYTES, type Memory } from '../../memory/memory.js';

const LINE_WORDS = LINE_BYTES / 4;
const HOST = 0;
const SUPERVISOR_WAKEUP = 1;
const IS_STOPPING = 2;
const SUSPECT_LIMIT = 3;
const BUSY_MS_PER_JOB_FLOAT = 2;

const DEADLINE_FLOAT = 0;
const CALL_DEADLINE_FLOAT = 1;
const STUCK_AT_FLOAT = 2;
const RUNNING_JOB_FLOAT = 3;
const STATE = 8;
const TOKEN = 9;
const LOADS = 10;
const WAKEUP = 11;

export const SeatState = { VACANT: 0, STARTING: 1, SERVING: 2 } as const;

/** The control memory that a pool of `threads` takes. */
export function seatsBytes(threads: number): number {
  return (1 + threads) * LINE_BYTES;
}

export class Seat {
  readonly wakeup: Wakeup;
  private readonly floats: Float64Array;

  constructor(private readonly words: Int32Array) {
    this.floats = new Float64Array(words.buffer, words.byteOffset, LINE_WORDS / 2);
    this.wakeup = new Wakeup(words, WAKEUP);
  }

  get state(): number {
    return Atomics.load(this.words, STATE);
  }

  get token(): number {
    return Atomics.load(this.words, TOKEN);
  }

  /** How many jobs the thread has in flight. */
  get loads(): number {
    return Atomics.load(this.words, LOADS);
  }

  set loads(count: number) {
    Atomics.store(this.words, LOADS, count);
  }

  /** When the oldest of its loads times out. */
  get deadlineMs(): number {
    return this.floats[DEADLINE_FLOAT];
  }

  set deadlineMs(timeMs: number) {
    this.floats[DEADLINE_FLOAT] = timeMs;
  }

  /** The deadline of the job whose loader the thread has called and not returned from, or 0. */
  get callDeadlineMs(): number {
    return this.floats[CALL_DEADLINE_FLOAT];
  }

  set callDeadlineMs(timeMs: number) {
    this.floats[CALL_DEADLINE_FLOAT] = timeMs;
  }

  /** When the thread will have gone a whole `loadTimeout` with no sign of progress. */
  get stuckAtMs(): number {
    return this.floats[STUCK_AT_FLOAT];
  }

  set stuckAtMs(timeMs: number) {
    this.floats[STUCK_AT_FLOAT] = timeMs;
  }

  /** The job whose code the thread is running, by the id of its first claim. 0 if that is unknown. */
  get runningJob(): number {
    return this.floats[RUNNING_JOB_FLOAT];
  }

  set runningJob(id: number) {
    this.floats[RUNNING_JOB_FLOAT] = id;
  }

  reset(state: number, token = 0): void {
    this.loads = 0;
    this.deadlineMs = this.stuckAtMs = Infinity;
    this.callDeadlineMs = this.runningJob = 0;
    Atomics.store(this.words, TOKEN, token);
    Atomics.store(this.words, STATE, state);
  }
}

export class Seats {
  readonly all: readonly Seat[];
  readonly supervisorWakeup: Wakeup;
  private readonly words: Int32Array;
  private readonly floats: Float64Array;

  constructor(memory: Memory, threads: number) {
    this.words = memory.carveWords(LINE_WORDS);
    this.floats = new Float64Array(this.words.buffer, this.words.byteOffset, LINE_WORDS / 2);
    this.supervisorWakeup = new Wakeup(this.words, SUPERVISOR_WAKEUP);
    this.all = Array.from({ length: threads }, () => new Seat(memory.carveWords(LINE_WORDS)));
  }

  /** The token of the thread that started the pool, which ends with it. 0 if there is no pool. */
  get host(): number {
    return Atomics.load(this.words, HOST);
  }

  /** Whether the pool's threads should end their loads and leave. */
  get isStopping(): boolean {
    return Atomics.load(this.words, IS_STOPPING) === 1;
  }

  set isStopping(isStopping: boolean) {
    Atomics.store(this.words, IS_STOPPING, Number(isStopping));
  }

  /** The most suspects that a thread runs at once, or 0 for any number. */
  get suspectLimit(): number {
    return Atomics.load(this.words, SUSPECT_LIMIT);
  }

  set suspectLimit(count: number) {
    Atomics.store(this.words, SUSPECT_LIMIT, count);
  }

  /** How long recent jobs kept a thread busy, on average. A hint, kept only with a `loadTimeout`. */
  get busyMsPerJob(): number {
    return this.floats[BUSY_MS_PER_JOB_FLOAT];
  }

  set busyMsPerJob(timeMs: number) {
    this.floats[BUSY_MS_PER_JOB_FLOAT] = timeMs;
  }

  /** The seat of a pool thread, until the supervisor has seen to the loads that it left. */
  of(token: number): Seat | undefined {
    return token === 0 ? undefined : this.all.find((seat) => seat.token === token);
  }

  replaceHost(from: number, to: number): boolean {
    return Atomics.compareExchange(this.words, HOST, from, to) === from;
  }

  /** Gets a thread to look at the queue: an idle one, or else a new one and the busy ones. */
  summon(): void {
    const idle = this.all.find((seat) => seat.state === SeatState.SERVING && seat.loads === 0);
    if (idle) return idle.wakeup.signal();
    for (const seat of this.all) if (seat.state === SeatState.SERVING) seat.wakeup.signal();
    if (this.all.some((seat) => seat.state === SeatState.VACANT)) this.supervisorWakeup.signal();
  }
}
