/**
 * The life of a claim in one segment, each step one transaction.
 *
 *   claim --> QUEUED --start--> RUNNING --settle--> DONE --the last holder lets go--> freed
 *                ^                 |
 *                +---- takeOver ---+   after its owner died or gave it up
 */
import type { Packet } from '../support/packet.js';
import type { ThreadTable } from '../threads/thread-table.js';
import { NO_RUNNER } from '../threads/wait-graph.js';
import { ClaimFlag, type Claims, ClaimState, type ClaimStatus, type LoadResult } from './claims.js';
import { LoadTally, type Members } from '../memory/roster.js';
import type { Draft } from './records.js';
import type { Segment } from './segment.js';

const FIRST_BACKOFF_MS = 100;
const LONGEST_BACKOFF_MS = 60_000;

/** Names one claim, and no other that reuses its row. */
export interface Ticket {
  board: LoadBoard;
  row: number;
  id: number;
}

export interface ClaimRequest {
  key: Packet;
  hash: number;
  nowMs: number;
  /** When a load is wanted: if the key is absent, if its entry is due a reload, or in any case. */
  when: 'absent' | 'due' | 'always';
  /** The id for a new claim. */
  id: number;
  /** A queued claim is held by this thread. Otherwise this thread runs it, by `deadlineMs`. */
  isQueued: boolean;
  deadlineMs: number;
  /** Whether the caller follows this claim already, and so needs no second hold. */
  follows(ticket: Ticket): boolean;
}

export type ClaimReply =
  | { kind: 'present'; value: Packet }
  | { kind: 'needless' }
  | { kind: 'created' | 'joined'; ticket: Ticket; deaths: number };

/** What a holder sees: the result, or else how things stand and the word to sleep on. */
export type Progress =
  | { result: LoadResult }
  | { result?: undefined; status: ClaimStatus; words: Int32Array; stateWord: number };

export interface Settlement {
  /** Stored unless the claim was cancelled. */
  draft?: Draft;
  /** When a reload has failed: the time, from which the next is put off. */
  failedAtMs?: number;
  /** Counted before any waiter can see the result. */
  tally: LoadTally;
}

export class LoadBoard {
  private readonly claims: Claims;
  private readonly isOurs = (token: number): boolean => token === this.threads.token;
  private readonly isDead = (token: number): boolean => this.threads.isDead(token);

  constructor(
    readonly segment: Segment,
    private readonly threads: ThreadTable,
    private readonly members: Members,
  ) {
    this.claims = segment.claims;
  }

  /** Finds the value, joins the key's load, or claims a new one. */
  claim(request: ClaimRequest): ClaimReply {
    const { claims, segment } = this;
    const { entries, rows } = segment;
    const { key, hash, nowMs, when, id } = request;
    return segment.arena.transact((): ClaimReply => {
      const entry = entries.find(key, hash);
      const record = entries.isLive(entry, nowMs) ? rows.targetOf(entry) : 0;
      if (when === 'absent' && record !== 0) {
        segment.touchAt(entry, nowMs);
        return { kind: 'present', value: entries.records.valueOf(record) };
      }
      if (when === 'due' && (record === 0 || nowMs <= entries.records.refreshAtMs(record))) {
        return { kind: 'needless' };
      }
      if (claims.list.size() > 0) this.sweepOne();
      const found = claims.find(key, hash);
      if (found !== 0 && !this.freeIfForsaken(found)) {
        if (when === 'due' && !this.isDead(claims.ownerOf(found))) return { kind: 'needless' };
        const ticket = this.ticketAt(found);
        if (!request.follows(ticket)) claims.hold(found);
        return { kind: 'joined', ticket, deaths: claims.statusOf(found).deaths };
      }
      const state = request.isQueued ? ClaimState.QUEUED : ClaimState.RUNNING;
      const row = claims.create(key, hash, id, state, request.deadlineMs);
      if (request.isQueued) claims.hold(row);
      return { kind: 'created', ticket: { board: this, row, id }, deaths: 0 };
    });
  }

  /** Makes this thread the runner of a queued claim. Returns its key, or nothing if too late. */
  start(ticket: Ticket, deadlineMs: number): Packet | undefined {
    return this.segment.arena.transact(() => {
      if (!this.isIn(ticket, ClaimState.QUEUED)) return undefined;
      this.claims.assign(ticket.row, ClaimState.RUNNING, this.threads.token, deadlineMs);
      return this.claims.keyOf(ticket.row);
    });
  }

  /** For a holder. Taking the result ends its hold. */
  progress({ row }: Ticket): Progress {
    const { claims } = this;
    return this.segment.arena.transact((): Progress => {
      if (claims.stateOf(row) !== ClaimState.DONE) {
        const { words } = this.segment.entries.heap.region;
        return { status: claims.statusOf(row), words, stateWord: claims.stateWordOf(row) };
      }
      const result = claims.resultOf(row);
      this.dropOwnHold(row);
      return { result };
    });
  }

  /** Ends this thread's hold, and wakes its waiter so that the wait is not left behind. */
  release({ row }: Ticket): void {
    this.transactAndWake(row, () => this.dropOwnHold(row));
  }

  /** Like `release`, but a queued claim stays for its job to find, until it is swept. */
  leaveQueued(ticket: Ticket): void {
    const { claims } = this;
    const { row } = ticket;
    this.transactAndWake(row, () => {
      if (!this.isIn(ticket, ClaimState.QUEUED)) return this.dropOwnHold(row);
      claims.dropHold(row, this.isOurs);
      if (!claims.isHeld(row)) claims.assign(row, ClaimState.QUEUED, 0, Infinity);
    });
  }

  /** Whether a claim is running with no thread waiting for it. */
  isUnheld(ticket: Ticket): boolean {
    return this.segment.arena.transact(
      () => this.isIn(ticket, ClaimState.RUNNING) && !this.claims.isHeld(ticket.row),
    );
  }

  /** Requeues a claim under this thread, if it is still as `seen`: left by its owner. */
  takeOver(ticket: Ticket, seen: ClaimStatus): boolean {
    const { claims } = this;
    const { row } = ticket;
    return this.transactAndWake(row, () => {
      if (!this.isIn(ticket, seen.state) || claims.ownerOf(row) !== seen.owner) return false;
      if (seen.state === ClaimState.RUNNING) {
        claims.countDeath(row);
        claims.addFlag(row, ClaimFlag.SUSPECT);
      }
      claims.assign(row, ClaimState.QUEUED, this.threads.token, Infinity);
      return true;
    });
  }

  /** Leaves a claim that `owner` has queued or is running for a waiter to take over. It counts as no death. */
  giveUp(ticket: Ticket, owner: number, isSuspect = false): void {
    const { claims } = this;
    const { row } = ticket;
    this.transactAndWake(row, () => {
      if (claims.idOf(row) !== ticket.id || claims.ownerOf(row) !== owner) return;
      if (claims.stateOf(row) === ClaimState.DONE) return;
      if (isSuspect) claims.addFlag(row, ClaimFlag.SUSPECT);
      claims.assign(row, ClaimState.QUEUED, 0, Infinity);
      this.freeIfForsaken(row);
    });
  }

  /**
   * Ends a claim that `owner` runs, and stores its value in the same transaction. Returns the row
   * written, or 0. It does nothing if the claim has changed hands or has ended.
   */
  settle(ticket: Ticket, owner: number, result: LoadResult, settlement: Settlement): number {
    const { claims, segment } = this;
    const { entries } = segment;
    const { row } = ticket;
    const { draft, failedAtMs } = settlement;
    return this.transactAndWake(row, () => {
      if (!this.isIn(ticket, ClaimState.RUNNING) || claims.ownerOf(row) !== owner) return 0;
      const cancelCause = claims.cancelCauseOf(row);
      let written = 0;
      if (draft && !cancelCause) {
        const entry = entries.find(draft.key, draft.hash);
        entries.prepare(entry, draft);
        claims.finish(row, result);
        written = segment.putAndTidy(entry, draft);
      } else {
        claims.finish(row, result);
        if (draft && cancelCause) entries.reportUnstored(draft, cancelCause);
        if (failedAtMs !== undefined && !cancelCause) {
          this.backOff(entries.find(claims.keyOf(row), segment.rows.hashOf(row)), failedAtMs);
        }
      }
      this.members.countLoad(settlement.tally);
      this.freeIfForsaken(row);
      return written;
    });
  }

  /** Fails a claim on behalf of an `owner` that cannot. */
  fail(ticket: Ticket, owner: number, result: LoadResult, tally = new LoadTally()): void {
    this.settle(ticket, owner, result, { tally });
  }

  /** Puts off the next reload of an entry, unless it has been put off or written meanwhile. */
  backOffIfDue(key: Packet, hash: number, nowMs: number): void {
    const { arena, entries, rows } = this.segment;
    arena.transact(() => {
      const row = entries.find(key, hash);
      const isDue = row !== 0 && nowMs > entries.records.refreshAtMs(rows.targetOf(row));
      if (isDue) this.backOff(row, nowMs);
    });
  }

  /** Stores an extra result of `loadAll`, unless the segment has been written since it began. */
  storeExtra(draft: Draft, writeCount: number, startedAtMs: number): number {
    const { segment } = this;
    const { entries } = segment;
    return segment.arena.transact(() => {
      const row = entries.find(draft.key, draft.hash);
      const isNewer =
        row !== 0 && entries.records.writtenAtMs(segment.rows.targetOf(row)) > startedAtMs;
      if (isNewer || segment.writeCount() !== writeCount) return 0;
      if (this.claims.find(draft.key, draft.hash) !== 0) return 0;
      entries.prepare(row, draft);
      return segment.putAndTidy(row, draft);
    });
  }

  /**
   * Adds an edge to the wait graph, from `from` to the claim. Under the lock, so that the edge
   * cannot miss a change of runner. `server` stands in for the runner of a queued claim.
   */
  watch(
    ticket: Ticket,
    from: number,
    server = NO_RUNNER,
  ): { edge: number; runner: number } | undefined {
    const { claims } = this;
    return this.segment.arena.transact(() => {
      if (claims.idOf(ticket.row) !== ticket.id) return undefined;
      if (claims.stateOf(ticket.row) === ClaimState.DONE) return undefined;
      claims.addFlag(ticket.row, ClaimFlag.WATCHED);
      const runner = claims.runnerOf(ticket.row) || server;
      return { edge: this.threads.waits.add({ from, to: ticket.id, runner }), runner };
    });
  }

  /** The claims that `owner` is running. */
  runBy(owner: number): [Ticket, ClaimStatus][] {
    const { claims } = this;
    return this.segment.arena.transact(() =>
      claims.list
        .toArray()
        .filter(
          (row) => claims.stateOf(row) === ClaimState.RUNNING && claims.ownerOf(row) === owner,
        )
        .map((row): [Ticket, ClaimStatus] => [this.ticketAt(row), claims.statusOf(row)]),
    );
  }

  /** Frees all that dead threads have left. */
  sweep(): void {
    if (this.claims.list.size() === 0) return;
    this.segment.arena.transact(() => {
      for (let left = this.claims.list.size(); left > 0; left--) this.sweepOne();
    });
  }

  private sweepOne(): void {
    const { list } = this.claims;
    const row = list.head();
    list.rotateTo(list.after(row));
    while (this.claims.dropHold(row, this.isDead)) this.segment.arena.commit();
    this.freeIfForsaken(row);
    this.segment.arena.commit();
  }

  /** Frees a claim that nobody holds and no live thread runs. Commits if it does. */
  private freeIfForsaken(row: number): boolean {
    const { claims } = this;
    if (claims.isHeld(row)) return false;
    const isRunning = claims.stateOf(row) === ClaimState.RUNNING;
    if (isRunning && !this.isDead(claims.ownerOf(row))) return false;
    claims.free(row);
    this.segment.arena.commit();
    return true;
  }

  private dropOwnHold(row: number): void {
    this.claims.dropHold(row, this.isOurs);
    this.freeIfForsaken(row);
  }

  /** `row` is an entry's, or 0. */
  private backOff(row: number, nowMs: number): void {
    const { entries, rows } = this.segment;
    const record = row === 0 ? 0 : rows.targetOf(row);
    if (record === 0 || entries.records.refreshAtMs(record) === Infinity) return;
    const delayMs = FIRST_BACKOFF_MS * 2 ** entries.records.failures(record);
    const retryAtMs = nowMs + Math.min(delayMs, LONGEST_BACKOFF_MS);
    const refreshAtMs = Math.max(retryAtMs, entries.records.refreshAtMs(record));
    entries.records.backOff(record, refreshAtMs);
    entries.reloads?.file(row, refreshAtMs);
  }

  /** Wakes the claim's holders afterwards. If this thread dies first, they wake by their timers. */
  private transactAndWake<T>(row: number, action: () => T): T {
    const { claims } = this;
    let stateWord = 0;
    const result = this.segment.arena.transact(() => {
      if (claims.idOf(row) !== 0 && claims.isHeld(row)) stateWord = claims.stateWordOf(row);
      return action();
    });
    if (stateWord !== 0) Atomics.notify(this.segment.entries.heap.region.words, stateWord);
    return result;
  }

  private isIn({ row, id }: Ticket, state: number): boolean {
    return this.claims.idOf(row) === id && this.claims.stateOf(row) === state;
  }

  private ticketAt(row: number): Ticket {
    return { board: this, row, id: this.claims.idOf(row) };
  }
}
