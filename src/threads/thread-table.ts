/**
 * The thread table says which threads are alive. A thread that uses a cache takes a slot, and is
 * then known by a token: its slot and a generation. The token is what locks and loads record as
 * their owner. A token is dead once its slot holds anything else, and the slot is then free.
 *
 * A table is inherited by the threads started after the package was imported, and travels in
 * every handle, so a thread may sit in several.
 *
 *   header      MAGIC  ID  GENERATION  SLOTS_USED
 *   per slot    TOKEN  BUFFERS
 *   per beacon  THREAD_ID  (unused)  the beacon
 *   then the wait graph
 */
import { types } from 'node:util';
import { getEnvironmentData, setEnvironmentData, threadId } from 'node:worker_threads';
import { CacheError } from '../support/errors.js';
import { MAX_THREADS } from '../support/limits.js';
import { randomWords } from '../support/random.js';
import { BEACON_WORDS, Beacons } from './beacons.js';
import { LAYOUT_VERSION, threadLocal } from './thread-local.js';
import { WAIT_GRAPH_BYTES, WaitGraph } from './wait-graph.js';

const MAGIC = 0;
const ID = 1;
const GENERATION = 2;
const SLOTS_USED = 3;
const MAGIC_NUMBER = 0x7c7ab100 + LAYOUT_VERSION;

const SLOTS = 16;
const SLOT_WORDS = 2;
const BUFFERS = 1;
const SLOT_BITS = Math.log2(MAX_THREADS);
/** A token takes 30 bits, which leaves a lock its sign and one flag. */
const GENERATIONS = 2 ** (30 - SLOT_BITS);

const BEACONS = SLOTS + MAX_THREADS * SLOT_WORDS;
const BEACON_COUNT = 4 * MAX_THREADS;
const BEACON_RECORD_WORDS = 2 + BEACON_WORDS;
const TABLE_BYTES = 4 * (BEACONS + BEACON_COUNT * BEACON_RECORD_WORDS);

/** A full table is asked again after this long, since the latest deaths may not be visible yet. */
const FULL_TABLE_WAIT_MS = 25;
/** A live thread whose event loop has not turned for this long is parked, as an idle piscina worker is. */
export const PARKED_AFTER_MS = 2000;
const ENVIRONMENT_KEY = `threadcache:threads:${LAYOUT_VERSION}`;

const tables = threadLocal('tables', () => new Map<number, ThreadTable>());

/** This thread's view of one table. */
export class ThreadTable {
  readonly id: number;
  readonly waits: WaitGraph;
  /** This thread's token, or 0 before `join`. */
  token = 0;
  private readonly words: Int32Array;
  private readonly beacons: Beacons;

  private constructor(readonly buffer: SharedArrayBuffer) {
    this.words = new Int32Array(buffer);
    this.id = this.words[ID];
    this.beacons = new Beacons(this.words, new Float64Array(buffer));
    this.waits = new WaitGraph(buffer, TABLE_BYTES, this);
  }

  /** The table that this thread inherited, or else a new one for its children to inherit. */
  static inherited(): ThreadTable {
    const inherited = ThreadTable.of(getEnvironmentData(ENVIRONMENT_KEY));
    if (inherited) return inherited;
    const buffer = new SharedArrayBuffer(TABLE_BYTES + WAIT_GRAPH_BYTES);
    new Int32Array(buffer).set([MAGIC_NUMBER, randomWords(1)[0] >>> 1 || 1], MAGIC);
    setEnvironmentData(ENVIRONMENT_KEY, buffer);
    return ThreadTable.inherited();
  }

  /** This thread's one view of the table in `buffer`, if it holds a table. */
  static of(buffer: unknown): ThreadTable | undefined {
    if (!types.isSharedArrayBuffer(buffer)) return undefined;
    if (buffer.byteLength !== TABLE_BYTES + WAIT_GRAPH_BYTES) return undefined;
    const header = new Int32Array(buffer, 0, SLOTS);
    if (header[MAGIC] !== MAGIC_NUMBER) return undefined;
    if (!tables.has(header[ID])) tables.set(header[ID], new ThreadTable(buffer));
    return tables.get(header[ID]);
  }

  /** Every table in which this thread has a slot. */
  static joined(): ThreadTable[] {
    return [...tables.values()].filter((table) => table.token !== 0);
  }

  /** Takes a slot, unless this thread has one. */
  join(): void {
    if (this.token !== 0) return;
    // The beacon is lit before the slot is taken, so a thread that dies between them holds nothing.
    const generation = this.nextGeneration();
    const record = beaconRecord(generation << SLOT_BITS);
    this.words[record] = threadId;
    this.beacons.light(record + 2);
    if (this.takeSlot(generation)) return;
    Atomics.wait(this.words, MAGIC, MAGIC_NUMBER, FULL_TABLE_WAIT_MS);
    if (this.takeSlot(generation)) return;
    this.beacons.putOut(record + 2);
    throw new CacheError(
      'LIMIT_EXCEEDED',
      `${MAX_THREADS} threads already use threadcache, which is the limit. End some, or use a pool.`,
    );
  }

  /** Never true of a live thread. Asked repeatedly, it becomes true soon after a death. */
  isDead(token: number): boolean {
    if (token === 0) return true;
    if (token === this.token) return false;
    const at = slotRecord(slotOf(token));
    if (Atomics.load(this.words, at) !== token) return true;
    if (!this.beacons.isOut(beaconRecord(token) + 2)) return false;
    Atomics.compareExchange(this.words, at, token, 0);
    return true;
  }

  /** Whether another thread's event loop has stood still. The time counts from a call of `isDead`. */
  isParked(token: number): boolean {
    const stillMs = this.beacons.stillForMs(beaconRecord(token) + 2);
    return token !== this.token && stillMs >= PARKED_AFTER_MS;
  }

  /** Keeps this thread's death quick to notice while its event loop is not running. */
  rearm(): void {
    this.beacons.rearm(beaconRecord(this.token) + 2);
  }

  /** The `threadId` of a live token. Unlike a token, it means the same in every table. */
  threadIdOf(token: number): number {
    return this.words[beaconRecord(token)];
  }

  /** Changes the number of growable buffers that this thread answers for. */
  countBuffers(change: number): void {
    this.words[slotRecord(slotOf(this.token)) + BUFFERS] += change;
  }

  /** The most threads that have used the table at one time. */
  slotsUsed(): number {
    return Atomics.load(this.words, SLOTS_USED);
  }

  /** The growable buffers that all live threads answer for. */
  bufferCount(): number {
    let count = 0;
    for (let slot = this.slotsUsed() - 1; slot >= 0; slot--) {
      const at = slotRecord(slot);
      if (!this.isDead(Atomics.load(this.words, at))) count += this.words[at + BUFFERS];
    }
    return count;
  }

  /** A generation whose beacon no slot is using. At most a quarter of them are in use. */
  private nextGeneration(): number {
    const inUse = new Set<number>();
    for (let slot = 0; slot < MAX_THREADS; slot++) {
      inUse.add(beaconRecord(Atomics.load(this.words, slotRecord(slot))));
    }
    for (;;) {
      const generation = Atomics.add(this.words, GENERATION, 1) & (GENERATIONS - 1);
      if (generation !== 0 && !inUse.has(beaconRecord(generation << SLOT_BITS))) return generation;
    }
  }

  /** Takes the lowest slot that it can, which keeps each cache's per-thread records few. */
  private takeSlot(generation: number): boolean {
    const { words } = this;
    for (let slot = 0; slot < MAX_THREADS; slot++) {
      const at = slotRecord(slot);
      if (!this.isDead(Atomics.load(words, at))) continue;
      Atomics.compareExchange(words, SLOTS_USED, slot, slot + 1);
      const token = (generation << SLOT_BITS) | slot;
      if (Atomics.compareExchange(words, at, 0, token) !== 0) continue;
      words[at + BUFFERS] = 0;
      this.token = token;
      return true;
    }
    return false;
  }
}

/** The slot that a token names. */
export function slotOf(token: number): number {
  return token & (MAX_THREADS - 1);
}

function slotRecord(slot: number): number {
  return SLOTS + slot * SLOT_WORDS;
}

function beaconRecord(token: number): number {
  return BEACONS + ((token >>> SLOT_BITS) % BEACON_COUNT) * BEACON_RECORD_WORDS;
}

// On import, so that workers started before the first cache is built still share one table.
ThreadTable.inherited();
