/**
 * The loader pool as every thread sees it: which thread hosts it, and a seat for each pool thread.
 * The supervisor takes and vacates seats, and a seated thread writes only its own.
 *
 *   first line   HOST  SUPERVISOR_BELL  IS_STOPPING
 *   each seat    DEADLINE_MS (2)  CALL_DEADLINE_MS (2)  STATE  TOKEN  LOADS  BELL
 */
import { Bell } from '../threads/wakeup.js';
import { LINE_BYTES, type Memory } from '../memory/memory.js';

const LINE_WORDS = LINE_BYTES / 4;
const HOST = 0;
const SUPERVISOR_BELL = 1;
const IS_STOPPING = 2;

const DEADLINE_FLOAT = 0;
const CALL_DEADLINE_FLOAT = 1;
const STATE = 4;
const TOKEN = 5;
const LOADS = 6;
const BELL = 7;

export const SeatState = { VACANT: 0, STARTING: 1, SERVING: 2 } as const;

/** The control memory that a pool of `threads` takes. */
export function seatsBytes(threads: number): number {
  return (1 + threads) * LINE_BYTES;
}

export class Seat {
  readonly bell: Bell;
  private readonly floats: Float64Array;

  constructor(private readonly words: Int32Array) {
    this.floats = new Float64Array(words.buffer, words.byteOffset, 2);
    this.bell = new Bell(words, BELL);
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

  reset(state: number, token = 0): void {
    this.loads = 0;
    this.deadlineMs = Infinity;
    this.callDeadlineMs = 0;
    Atomics.store(this.words, TOKEN, token);
    Atomics.store(this.words, STATE, state);
  }
}

export class Seats {
  readonly all: readonly Seat[];
  readonly supervisorBell: Bell;
  private readonly words: Int32Array;

  constructor(memory: Memory, threads: number) {
    this.words = memory.carveWords(LINE_WORDS);
    this.supervisorBell = new Bell(this.words, SUPERVISOR_BELL);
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

  replaceHost(from: number, to: number): boolean {
    return Atomics.compareExchange(this.words, HOST, from, to) === from;
  }

  /** Gets a thread to look at the queue: an idle one, or else a new one and the busy ones. */
  summon(): void {
    const idle = this.all.find((seat) => seat.state === SeatState.SERVING && seat.loads === 0);
    if (idle) return idle.bell.ring();
    for (const seat of this.all) if (seat.state === SeatState.SERVING) seat.bell.ring();
    if (this.all.some((seat) => seat.state === SeatState.VACANT)) this.supervisorBell.ring();
  }
}
