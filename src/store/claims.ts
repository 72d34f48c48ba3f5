/**
 * A claim marks a load in flight. It has a row in the index, beside the key's entry, until it ends
 * or a write cancels it. Threads that wait for it *hold* it, and it keeps the load's result until
 * the last of them has let go. Every method needs the lock unless it says otherwise.
 *
 *   word 0..1     2..3  4..5         6      7      8      9       10       11      12       13
 *   heap header   ID    DEADLINE_MS  STATE  OWNER  FLAGS  DEATHS  HOLDERS  RESULT  OUTCOME  KEY_BYTES
 *   then the key
 *
 * OWNER is the token of the thread that answers for the load: the one that queued it, then the one
 * that runs it. It is 0 once that thread has given it up. Waiters sleep on STATE.
 */
import { copyWords, type Packet } from '../support/packet.js';
import type { ThreadTable } from '../threads/thread-table.js';
import { LOAD_ENDED, NO_RUNNER, threadNode } from '../threads/wait-graph.js';
import type { Arena } from '../memory/arena.js';
import { Blobs } from './blobs.js';
import { BLOCK_HEADER_WORDS, type Heap } from '../memory/heap.js';
import { matches, packetAt, wordsFor } from './records.js';
import type { Region } from '../memory/region.js';
import type { Cause } from './removal.js';
import { ListId, RowList } from './index/row-list.js';
import { type Rows, WHOLE_WALK } from './index/rows.js';

const ID = BLOCK_HEADER_WORDS;
const DEADLINE_MS = 4;
const STATE = 6;
const OWNER = 7;
const FLAGS = 8;
const DEATHS = 9;
const HOLDERS = 10;
const RESULT = 11;
const OUTCOME = 12;
const KEY_BYTES = 13;
const KEY = 14;

const CANCEL_CAUSE_MASK = 7;
const LONGEST_UNLOCKED_WALK = 16;

export const ClaimState = { QUEUED: 1, RUNNING: 2, DONE: 3 } as const;

export const ClaimFlag = {
  /** The wait graph has an edge to it, which must follow its changes. */
  WATCHED: 8,
  /** It was running on a pool thread that died or hung, and may have been the cause. */
  SUSPECT: 16,
} as const;

/** How a load ended. Only the first two come with bytes. */
export const Outcome = { VALUE: 1, ERROR: 2, TIMED_OUT: 3, DIED: 4, OUT_OF_MEMORY: 5 } as const;
export type Outcome = (typeof Outcome)[keyof typeof Outcome];

export interface LoadResult {
  outcome: Outcome;
  payload?: Packet;
}

/** A claim as it was at one instant. */
export interface ClaimStatus {
  state: number;
  owner: number;
  deaths: number;
  /** On the real clock, which all threads share. */
  deadlineMs: number;
  isSuspect: boolean;
}

export class Claims {
  readonly list: RowList;
  private readonly region: Region;
  private readonly blobs: Blobs;

  constructor(
    arena: Arena,
    private readonly rows: Rows,
    private readonly heap: Heap,
    private readonly threads: ThreadTable,
  ) {
    this.list = new RowList(arena, rows, ListId.CLAIMS);
    this.region = heap.region;
    this.blobs = new Blobs(heap);
  }

  /** The row of the key's claim, or 0. Cancelled and finished claims are not found. */
  find(key: Packet, hash: number): number {
    if (this.list.size() === 0) return 0;
    const { rows } = this;
    const { words } = this.region;
    for (let row = 0; (row = rows.nextWithHash(hash, row, WHOLE_WALK)) > 0;) {
      const claim = this.at(row);
      if (claim <= 0) continue;
      if (words[claim + KEY_BYTES] === key.length && matches(words, claim + KEY, key)) return row;
    }
    return 0;
  }

  /** Whether a live thread seems to be loading a key with this hash. A hint that takes no lock. */
  seemsClaimed(hash: number): boolean {
    const { rows } = this;
    const { words } = this.region;
    for (let steps = 0, row = 0; steps < LONGEST_UNLOCKED_WALK; steps++) {
      row = rows.nextWithHash(hash, row, LONGEST_UNLOCKED_WALK);
      if (row <= 0) break;
      const claim = this.at(row);
      if (claim > 0 && claim + KEY <= words.length)
        return !this.threads.isDead(words[claim + OWNER]);
    }
    return false;
  }

  /** Claims a key for this thread, and returns the row. May commit what came before. */
  create(key: Packet, hash: number, id: number, state: number, deadlineMs: number): number {
    const row = this.rows.reserve();
    const claim = this.heap.allocate(KEY + wordsFor(key.length));
    const { words, floats } = this.region;
    floats[(claim + ID) >> 1] = id;
    floats[(claim + DEADLINE_MS) >> 1] = deadlineMs;
    words[claim + STATE] = state;
    words[claim + OWNER] = this.threads.token;
    for (let field = FLAGS; field < KEY_BYTES; field++) words[claim + field] = 0;
    words[claim + KEY_BYTES] = key.length;
    copyWords(key.slab.words, key.start >> 2, words, claim + KEY, key.wordCount());
    this.rows.occupy(row, hash, -claim);
    this.list.append(row);
    return row;
  }

  /** The id of the claim in `row`, or 0 if it has none. */
  idOf(row: number): number {
    return this.at(row) > 0 ? this.region.float(this.at(row) + ID) : 0;
  }

  keyOf(row: number): Packet {
    return packetAt(this.region.words, this.at(row) + KEY, this.field(row, KEY_BYTES), 0);
  }

  stateOf(row: number): number {
    return this.field(row, STATE);
  }

  ownerOf(row: number): number {
    return this.field(row, OWNER);
  }

  statusOf(row: number): ClaimStatus {
    return {
      state: this.stateOf(row),
      owner: this.ownerOf(row),
      deaths: this.field(row, DEATHS),
      deadlineMs: this.region.float(this.at(row) + DEADLINE_MS),
      isSuspect: (this.field(row, FLAGS) & ClaimFlag.SUSPECT) !== 0,
    };
  }

  /** The index in the heap of the word that waiters sleep on. */
  stateWordOf(row: number): number {
    return this.at(row) + STATE;
  }

  /** The node of the thread that runs the load, as the wait graph has it. */
  runnerOf(row: number): number {
    const state = this.stateOf(row);
    if (state === ClaimState.DONE) return LOAD_ENDED;
    if (state === ClaimState.QUEUED) return NO_RUNNER;
    return threadNode(this.threads.threadIdOf(this.ownerOf(row)));
  }

  /** What cancelled the claim, if anything has. */
  cancelCauseOf(row: number): Cause | 0 {
    return (this.field(row, FLAGS) & CANCEL_CAUSE_MASK) as Cause | 0;
  }

  isIndexed(row: number): boolean {
    return this.cancelCauseOf(row) === 0 && this.stateOf(row) !== ClaimState.DONE;
  }

  isHeld(row: number): boolean {
    return this.field(row, HOLDERS) !== 0;
  }

  addFlag(row: number, flag: number): void {
    this.region.set(this.at(row) + FLAGS, this.field(row, FLAGS) | flag);
  }

  countDeath(row: number): void {
    this.region.add(this.at(row) + DEATHS, 1);
  }

  /** Passes the claim to `owner`. */
  assign(row: number, state: number, owner: number, deadlineMs: number): void {
    const claim = this.at(row);
    this.region.set(claim + STATE, state);
    this.region.set(claim + OWNER, owner);
    this.region.setFloat(claim + DEADLINE_MS, deadlineMs);
    this.tellGraph(row);
  }

  /** From now on the result will not be stored, and a new load may start. */
  cancel(row: number, cause: Cause): void {
    if (!this.isIndexed(row)) return;
    this.rows.unindex(row);
    this.addFlag(row, cause);
  }

  /** Ends the load, keeping its result if anyone holds the claim. Allocates, and frees nothing. */
  finish(row: number, { outcome, payload }: LoadResult): void {
    const claim = this.at(row);
    if (this.isIndexed(row)) this.rows.unindex(row);
    if (payload && this.isHeld(row)) {
      this.region.set(claim + RESULT, this.blobs.create(payload, payload.tag));
    }
    this.region.set(claim + OUTCOME, outcome);
    this.region.set(claim + STATE, ClaimState.DONE);
    this.tellGraph(row);
  }

  resultOf(row: number): LoadResult {
    const blob = this.field(row, RESULT);
    const outcome = this.field(row, OUTCOME) as Outcome;
    return { outcome, payload: blob === 0 ? undefined : this.blobs.read(blob) };
  }

  /** Adds a hold by this thread. */
  hold(row: number): void {
    const holder = this.blobs.create(undefined, this.threads.token, this.field(row, HOLDERS));
    this.region.set(this.at(row) + HOLDERS, holder);
  }

  /** Removes one hold whose token passes the test, and says whether there was one. */
  dropHold(row: number, isMatch: (token: number) => boolean): boolean {
    const { words } = this.region;
    for (let link = this.at(row) + HOLDERS; words[link]; link = this.blobs.linkOf(words[link])) {
      const holder = words[link];
      if (!isMatch(this.blobs.tagOf(holder))) continue;
      this.region.set(link, this.blobs.next(holder));
      this.heap.free(holder);
      return true;
    }
    return false;
  }

  /** Frees a claim that nobody holds. */
  free(row: number): void {
    const claim = this.at(row);
    if (this.isIndexed(row)) this.rows.unindex(row);
    if (this.field(row, RESULT) !== 0) this.heap.free(this.field(row, RESULT));
    this.list.remove(row);
    this.rows.release(row);
    this.heap.free(claim);
  }

  /** The heap blocks that belong to the claim. */
  blocksOf(row: number): number[] {
    const chains = [HOLDERS, RESULT].map((field) => this.blobs.chainFrom(this.field(row, field)));
    return [this.at(row), ...chains.flat()];
  }

  private tellGraph(row: number): void {
    if (this.field(row, FLAGS) & ClaimFlag.WATCHED) {
      this.threads.waits.setRunner(this.idOf(row), this.runnerOf(row));
    }
  }

  private at(row: number): number {
    return -this.rows.targetOf(row) | 0;
  }

  private field(row: number, field: number): number {
    return this.region.words[this.at(row) + field];
  }
}
