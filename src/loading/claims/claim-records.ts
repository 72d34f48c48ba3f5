/**
 * A claim marks a load in flight. It has a row in the index, beside the key's entry, until it ends
 * or a write cancels it. Threads that wait for it *hold* it, and it keeps the load's result until
 * the last of them has let go. Every method needs the lock unless it says otherwise.
 *
 *   word 0..1     2..3  4..5         6..7
 *   heap header   ID    DEADLINE_MS  CLAIMED_AT_MS
 *   word 8   9      10     11      12       13      14       15         16..17       18
 *   STATE    OWNER  FLAGS  DEATHS  HOLDERS  RESULT  OUTCOME  KEPT_TAGS  OUTDATED_AT  KEY_BYTES
 *   then TAGS_SEEN in words 20..21, and from word 22, the key
 *
 * OWNER is the token of the thread that answers for the load: the one that queued it, then the one
 * that runs it. It is 0 once that thread has given it up. Waiters sleep on STATE.
 */
import type { Packet } from '../../support/packet.js';
import type { ThreadTable } from '../../threads/thread-table.js';
import { LOAD_ENDED, NO_RUNNER, threadNode } from '../../threads/wait-graph.js';
import type { Arena } from '../../memory/arena.js';
import { Blobs } from '../../memory/blobs.js';
import { BLOCK_HEADER_WORDS, type Heap } from '../../memory/heap.js';
import { Payloads } from '../../memory/payloads.js';
import type { Region } from '../../memory/region.js';
import { SpareBlock } from '../../memory/spare-block.js';
import type { ClaimsInFlight } from '../../store/claims-in-flight.js';
import type { Cause } from '../../store/removal.js';
import { ListId, RowList } from '../../store/index/row-list.js';
import { type Rows, WHOLE_WALK } from '../../store/index/rows.js';
import type { StrandedClaims } from './stranded.js';

const ID = BLOCK_HEADER_WORDS;
const DEADLINE_MS = 4;
const CLAIMED_AT_MS = 6;
const STATE = 8;
const OWNER = 9;
const FLAGS = 10;
const DEATHS = 11;
const HOLDERS = 12;
const RESULT = 13;
const OUTCOME = 14;
const KEPT_TAGS = 15;
const OUTDATED_AT = 16;
const KEY_BYTES = 18;
const TAGS_SEEN = 20;
const KEY = 22;

const CANCEL_CAUSE_MASK = 7;
const LONGEST_UNLOCKED_WALK = 16;

export const ClaimState = { QUEUED: 1, RUNNING: 2, DONE: 3 } as const;

export const ClaimFlag = {
  /** The wait graph has an edge to it, which must follow its changes. */
  WATCHED: 8,
  /** It was running on a pool thread that died or hung, and may have been the cause. */
  SUSPECT: 16,
  /** It runs in the background, and so may be run again if its thread is parked. */
  CALLERLESS: 32,
  /** It has been taken from a parked thread, whose value is still welcome. */
  CONTESTED: 64,
  /** It is queued, and counts towards the pool's `maxQueue`. */
  HAS_PLACE: 128,
} as const;

/** How a load ended. Only the first two come with bytes. */
export const Outcome = { VALUE: 1, ERROR: 2, TIMED_OUT: 3, DIED: 4, OUT_OF_MEMORY: 5 } as const;
export type Outcome = (typeof Outcome)[keyof typeof Outcome];

export interface LoadResult {
  outcome: Outcome;
  payload?: Packet;
  /** As in `Loaded`. Filled in as the claim is settled. */
  outdatedAt?: number;
}

/** An owner is gone if it has died or left the claim, and parked only if the load has no caller. */
export type OwnerState = 'live' | 'parked' | 'gone';

/** What a new claim is made of. */
export interface NewClaim {
  readonly id: number;
  readonly key: { packet: Packet; hash: number };
  readonly claimedAtMs: number;
}

/** A claim as it was at one instant. */
export interface ClaimStatus {
  state: number;
  owner: number;
  ownerIs: OwnerState;
  deaths: number;
  /** On the real clock, which all threads share. */
  deadlineMs: number;
  isSuspect: boolean;
  hasPlace: boolean;
}

export class ClaimRecords implements ClaimsInFlight {
  readonly list: RowList;
  readonly spare: SpareBlock;
  private readonly region: Region;
  private readonly blobs: Blobs;
  private readonly payloads: Payloads;
  /** The header's count of claims that have a place. */
  private readonly placesWord: number;

  constructor(
    private readonly arena: Arena,
    private readonly rows: Rows,
    private readonly heap: Heap,
    private readonly threads: ThreadTable,
    private readonly stranded: StrandedClaims,
  ) {
    this.list = new RowList(arena, rows, ListId.CLAIMS);
    this.placesWord = arena.fields(1);
    this.spare = new SpareBlock(arena, heap);
    this.region = heap.region;
    this.blobs = new Blobs(heap);
    this.payloads = new Payloads(heap);
  }

  isEmpty(): boolean {
    return this.list.size() === 0;
  }

  /** The row of the key's claim, or 0. Cancelled and finished claims are not found. */
  find(key: Packet, hash: number): number {
    if (this.list.size() === 0) return 0;
    const { rows } = this;
    const { words } = this.region;
    for (let row = 0; (row = rows.nextWithHash(hash, row, WHOLE_WALK)) > 0;) {
      const claim = this.at(row);
      if (claim <= 0) continue;
      if (words[claim + KEY_BYTES] === key.length && this.payloads.matches(claim + KEY, key))
        return row;
    }
    return 0;
  }

  seemsClaimed(hash: number): boolean {
    const { rows } = this;
    const { words } = this.region;
    for (let steps = 0, row = 0; steps < LONGEST_UNLOCKED_WALK; steps++) {
      row = rows.nextWithHash(hash, row, LONGEST_UNLOCKED_WALK);
      if (row <= 0) break;
      const claim = this.at(row);
      if (claim > 0 && claim + KEY <= words.length) return this.ownerStateAt(claim) === 'live';
    }
    return false;
  }

  /** Claims a key for this thread, and returns the row. Call it first: it may commit. */
  create(
    { id, key: { packet: key, hash }, claimedAtMs }: NewClaim,
    state: number,
    deadlineMs: number,
    tagsSeen: number,
  ): number {
    const row = this.rows.reserve();
    const claim = this.spare.allocate(KEY + this.payloads.wordsInBlock(key.length));
    const { words, floats } = this.region;
    floats[(claim + ID) >> 1] = id;
    floats[(claim + DEADLINE_MS) >> 1] = deadlineMs;
    floats[(claim + CLAIMED_AT_MS) >> 1] = claimedAtMs;
    floats[(claim + TAGS_SEEN) >> 1] = tagsSeen;
    words[claim + STATE] = state;
    words[claim + OWNER] = this.threads.token;
    for (let field = FLAGS; field < KEY_BYTES; field++) words[claim + field] = 0;
    words[claim + KEY_BYTES] = key.length;
    this.payloads.write(claim + KEY, key);
    this.rows.occupy(row, hash, -claim);
    this.list.append(row);
    return row;
  }

  /** The id of the claim in `row`, or 0 if it has none. */
  idOf(row: number): number {
    const claim = this.at(row);
    return claim > 0 ? this.region.float(claim + ID) : 0;
  }

  keyOf(row: number): Packet {
    return this.payloads.read(this.at(row) + KEY, this.field(row, KEY_BYTES), 0);
  }

  /** Notes the tags of the entry that is being reloaded, which may leave before the load ends. */
  keepTags(row: number, tags: Packet): void {
    this.region.set(this.at(row) + KEPT_TAGS, this.blobs.create(tags, 0));
  }

  keptTagsOf(row: number): Packet | undefined {
    const blob = this.field(row, KEPT_TAGS);
    return blob === 0 ? undefined : this.blobs.read(blob);
  }

  stateOf(row: number): number {
    return this.field(row, STATE);
  }

  ownerOf(row: number): number {
    return this.field(row, OWNER);
  }

  ownerStateOf(row: number): OwnerState {
    return this.ownerStateAt(this.at(row));
  }

  /** On the real clock. */
  claimedAtMs(row: number): number {
    return this.region.float(this.at(row) + CLAIMED_AT_MS);
  }

  /** Where the tag log was finished up to when the key was claimed. */
  tagsSeenBy(row: number): number {
    return this.region.float(this.at(row) + TAGS_SEEN);
  }

  deathsOf(row: number): number {
    return this.field(row, DEATHS);
  }

  statusOf(row: number): ClaimStatus {
    return {
      state: this.stateOf(row),
      owner: this.ownerOf(row),
      ownerIs: this.ownerStateOf(row),
      deaths: this.deathsOf(row),
      deadlineMs: this.region.float(this.at(row) + DEADLINE_MS),
      isSuspect: this.hasFlag(row, ClaimFlag.SUSPECT),
      hasPlace: this.hasFlag(row, ClaimFlag.HAS_PLACE),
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
    return this.isIndexedAt(this.at(row));
  }

  isHeld(row: number): boolean {
    return this.field(row, HOLDERS) !== 0;
  }

  hasFlag(row: number, flag: number): boolean {
    return (this.field(row, FLAGS) & flag) !== 0;
  }

  removeFlag(row: number, flag: number): void {
    if (this.hasFlag(row, flag)) this.region.add(this.at(row) + FLAGS, -flag);
  }

  addFlag(row: number, flag: number): void {
    this.region.set(this.at(row) + FLAGS, this.field(row, FLAGS) | flag);
  }

  /** Takes no lock. */
  placesTaken(): number {
    return Atomics.load(this.arena.header.words, this.placesWord);
  }

  setHasPlace(row: number, hasPlace: boolean): void {
    if (this.hasFlag(row, ClaimFlag.HAS_PLACE) === hasPlace) return;
    const change = hasPlace ? 1 : -1;
    this.region.add(this.at(row) + FLAGS, change * ClaimFlag.HAS_PLACE);
    this.arena.header.add(this.placesWord, change);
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
    this.removeFlag(row, ClaimFlag.CALLERLESS);
    if (state !== ClaimState.QUEUED) this.setHasPlace(row, false);
    this.tellGraph(row);
  }

  cancelKey(key: Packet, hash: number, cause: Cause): void {
    const row = this.find(key, hash);
    if (row !== 0) this.cancel(row, cause);
  }

  cancelAllAndCommit(cause: Cause): void {
    for (const row of this.list.toArray()) {
      this.cancel(row, cause);
      this.arena.commit();
    }
  }

  /** From now on the result will not be stored, and a new load may start. */
  cancel(row: number, cause: Cause): void {
    if (!this.isIndexed(row)) return;
    this.rows.unindex(row);
    this.addFlag(row, cause);
  }

  /** Ends the load, keeping its result if anyone holds the claim. Allocates, and frees nothing. */
  finish(row: number, { outcome, payload, outdatedAt }: LoadResult): void {
    const { region } = this;
    const claim = this.at(row);
    if (this.isIndexedAt(claim)) this.rows.unindex(row);
    if (region.words[claim + HOLDERS] !== 0) {
      if (payload) region.set(claim + RESULT, this.blobs.create(payload, payload.tag));
      if (outdatedAt) region.setFloat(claim + OUTDATED_AT, outdatedAt);
      region.set(claim + OUTCOME, outcome);
    }
    region.set(claim + STATE, ClaimState.DONE);
    if (region.words[claim + FLAGS] === 0) return;
    this.setHasPlace(row, false);
    this.tellGraph(row);
  }

  resultOf(row: number): LoadResult {
    const blob = this.field(row, RESULT);
    const outcome = this.field(row, OUTCOME) as Outcome;
    const outdatedAt = this.region.float(this.at(row) + OUTDATED_AT) || undefined;
    return { outcome, payload: blob === 0 ? undefined : this.blobs.read(blob), outdatedAt };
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

  /** Frees a claim that nobody holds. Commit before the next `create`. */
  free(row: number): void {
    const claim = this.at(row);
    const { words } = this.region;
    if (this.isIndexedAt(claim)) this.rows.unindex(row);
    if (words[claim + RESULT] !== 0) this.blobs.free(words[claim + RESULT]);
    if (words[claim + KEPT_TAGS] !== 0) this.blobs.free(words[claim + KEPT_TAGS]);
    this.payloads.free(claim + KEY, words[claim + KEY_BYTES]);
    if (words[claim + FLAGS] !== 0) this.setHasPlace(row, false);
    this.list.remove(row);
    this.rows.release(row);
    this.spare.free(claim);
  }

  /** The heap blocks that belong to the claim. */
  blocksOf(row: number): number[] {
    const chains = [HOLDERS, RESULT, KEPT_TAGS].map((field) =>
      this.blobs.chainFrom(this.field(row, field)),
    );
    const keyUses = this.payloads.usesOf(this.at(row) + KEY, this.field(row, KEY_BYTES));
    return [this.at(row), ...keyUses, ...chains.flat().flatMap((blob) => this.blobs.usesOf(blob))];
  }

  /** Safe without the lock, as a hint. */
  private ownerStateAt(claim: number): OwnerState {
    const { threads, region } = this;
    const owner = region.words[claim + OWNER];
    if (threads.isDead(owner) || this.stranded.has(region.float(claim + ID), owner)) return 'gone';
    const isCallerless = region.words[claim + FLAGS] & ClaimFlag.CALLERLESS;
    return isCallerless && threads.isParked(owner) ? 'parked' : 'live';
  }

  private isIndexedAt(claim: number): boolean {
    const { words } = this.region;
    const isCancelled = (words[claim + FLAGS] & CANCEL_CAUSE_MASK) !== 0;
    return !isCancelled && words[claim + STATE] !== ClaimState.DONE;
  }

  private tellGraph(row: number): void {
    if (this.field(row, FLAGS) & ClaimFlag.WATCHED) {
      this.threads.waits.setRunner(this.idOf(row), this.runnerOf(row));
    }
  }

  private at(row: number): number {
    return this.rows.claimOf(row);
  }

  private field(row: number, field: number): number {
    return this.region.words[this.at(row) + field];
  }
}
