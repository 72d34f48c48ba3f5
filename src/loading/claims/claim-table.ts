/**
 * The life of a claim in one segment, each step one transaction.
 *
 *   claim --> QUEUED --start--> RUNNING --settle--> DONE --the last holder lets go--> freed
 *                ^                 |
 *                +---- takeOver ---+   after its owner died, gave it up or was parked
 */
import type { Packet } from '../../support/packet.js';
import type { ThreadTable } from '../../threads/thread-table.js';
import { NO_RUNNER } from '../../threads/wait-graph.js';
import {
  ClaimFlag,
  ClaimRecords,
  ClaimState,
  type ClaimStatus,
  type LoadResult,
  type NewClaim,
  Outcome,
} from './claim-records.js';
import { LoadTally, type Roster } from '../../memory/roster.js';
import type { Draft } from '../../store/records.js';
import { Cause } from '../../store/removal.js';
import type { Segment } from '../../store/segment.js';
import { decodeTags, type TagList } from '../../store/tags/tag-list.js';
import type { TagLog } from '../../store/tags/tag-log.js';
import { backOff } from './back-off.js';
import type { StrandedClaims } from './stranded.js';

/** What `settle` returns if the claim has changed hands or has ended. */
export const NOT_SETTLED = -1;

/** Names one claim, and no other that reuses its row. */
export interface ClaimRef {
  readonly table: ClaimTable;
  readonly row: number;
  readonly id: number;
}

/** When a load is wanted: if the key is absent, if its entry is due a reload, or in any case. */
export type When = 'absent' | 'due' | 'always';

export type ClaimReply =
  | { kind: 'present'; value: Packet }
  | { kind: 'needless' }
  | { kind: 'created' }
  /** Another's claim, now held. */
  | { kind: 'joined'; row: number; id: number; deaths: number; claimedAtMs: number }
  /** A claim that the caller follows already. */
  | { kind: 'followed'; id: number };

/** How a claim that has not ended stands, and the word that changes when it does. */
export interface Pending {
  result?: undefined;
  status: ClaimStatus;
  words: Int32Array;
  stateWord: number;
}

export interface Settlement {
  /** Stored unless the claim was cancelled, or one of its tags has been invalidated. */
  draft?: Draft;
  /** The value's tags, and where the tag log was finished up to when the loader was called. */
  tags?: TagList;
  tagsSeen?: number;
  /** The time of a failure, if the next load is to be put off. */
  failedAtMs?: number;
  /** Counted before any waiter can see the result. */
  tally: LoadTally;
}

export class ClaimTable {
  readonly records: ClaimRecords;
  private readonly isOurs = (token: number): boolean => token === this.threads.token;
  private readonly isDead = (token: number): boolean => this.threads.isDead(token);

  constructor(
    readonly segment: Segment,
    private readonly threads: ThreadTable,
    private readonly roster: Roster,
    private readonly tagLog: TagLog,
    stranded: StrandedClaims,
  ) {
    this.records = new ClaimRecords(
      segment.arena,
      segment.rows,
      segment.entries.heap,
      threads,
      stranded,
    );
    segment.claims = this.records;
  }

  /**
   * Finds the value, joins the key's load, or claims a new one. This thread holds a claim that
   * `isQueued`, and otherwise is to run it by `deadlineMs`. A new claim's row is put in `request`
   * before the commit, so that no overflow can lose it.
   */
  claim(
    request: NewClaim & { row: number },
    when: When,
    nowMs: number,
    isQueued: boolean,
    deadlineMs: number,
    followed: { get(id: number): unknown },
  ): ClaimReply {
    const { records, segment } = this;
    const { entries, rows } = segment;
    const { packet: key, hash } = request.key;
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
      if (records.list.size() > 0) this.sweepOneAndCommit();
      const found = records.find(key, hash);
      if (found !== 0 && !this.freeIfForsakenAndCommit(found)) {
        if (when === 'due' && records.ownerStateOf(found) === 'live') return { kind: 'needless' };
        const id = records.idOf(found);
        if (followed.get(id)) return { kind: 'followed', id };
        records.hold(found);
        const [deaths, claimedAtMs] = [records.deathsOf(found), records.claimedAtMs(found)];
        return { kind: 'joined', row: found, id, deaths, claimedAtMs };
      }
      const state = isQueued ? ClaimState.QUEUED : ClaimState.RUNNING;
      const row = records.create(request, state, deadlineMs, this.tagLog.finished());
      const tags = when !== 'absent' && record !== 0 && entries.records.tagsOf(record);
      if (tags) records.keepTags(row, tags);
      if (isQueued) records.hold(row);
      request.row = row;
      return { kind: 'created' };
    });
  }

  /** Makes this thread the runner of a queued claim. Returns its key, or nothing if too late. */
  start(claim: ClaimRef, deadlineMs: number): Packet | undefined {
    return this.segment.arena.transact(() => {
      if (!this.isIn(claim, ClaimState.QUEUED)) return undefined;
      this.records.assign(claim.row, ClaimState.RUNNING, this.threads.token, deadlineMs);
      return this.records.keyOf(claim.row);
    });
  }

  /** For a holder. Taking the result ends its hold. */
  progress({ row }: ClaimRef): Pending | { result: LoadResult } {
    const { records } = this;
    return this.segment.arena.transact(() => {
      if (records.stateOf(row) !== ClaimState.DONE) {
        const { words } = this.segment.entries.heap.region;
        return { status: records.statusOf(row), words, stateWord: records.stateWordOf(row) };
      }
      const result = records.resultOf(row);
      this.dropOwnHoldAndCommit(row);
      return { result };
    });
  }

  /** Ends this thread's hold, and wakes its waiter so that the wait is not left behind. */
  release({ row }: ClaimRef): void {
    this.transactAndWake(row, () => this.dropOwnHoldAndCommit(row));
  }

  /** Like `release`, but a queued claim stays for its job to find, until it is swept. */
  leaveQueued(claim: ClaimRef): void {
    const { records } = this;
    const { row } = claim;
    this.transactAndWake(row, () => {
      if (!this.isIn(claim, ClaimState.QUEUED)) return this.dropOwnHoldAndCommit(row);
      records.dropHold(row, this.isOurs);
      if (!records.isHeld(row)) records.assign(row, ClaimState.QUEUED, 0, Infinity);
    });
  }

  /** Counts a queued claim towards the pool's `maxQueue`, until it starts or is freed. */
  takePlace(claim: ClaimRef): void {
    this.segment.arena.transact(() => {
      if (this.isIn(claim, ClaimState.QUEUED)) this.records.setHasPlace(claim.row, true);
    });
  }

  /** Like `release`, but only if the claim has yet to start. Says whether it did. */
  releaseIfQueued(claim: ClaimRef): boolean {
    return this.transactAndWake(claim.row, () => {
      if (!this.isIn(claim, ClaimState.QUEUED)) return false;
      this.dropOwnHoldAndCommit(claim.row);
      return true;
    });
  }

  /** Whether a claim is running with no thread waiting for it. */
  isUnheld(claim: ClaimRef): boolean {
    return this.segment.arena.transact(
      () => this.isIn(claim, ClaimState.RUNNING) && !this.records.isHeld(claim.row),
    );
  }

  /** Says whether a load that this thread runs, or has queued, has no caller. */
  setCallerless(claim: ClaimRef, isCallerless: boolean): void {
    const { records } = this;
    this.segment.arena.transact(() => {
      if (!this.isOwnedBy(claim, this.threads.token)) return;
      if (isCallerless) records.addFlag(claim.row, ClaimFlag.CALLERLESS);
      else records.removeFlag(claim.row, ClaimFlag.CALLERLESS);
    });
  }

  /** When the key was claimed, on the real clock, or 0 if the claim has been freed. */
  claimedAtMs({ row, id }: ClaimRef): number {
    const { records } = this;
    return this.segment.arena.transact(() =>
      records.idOf(row) === id ? records.claimedAtMs(row) : 0,
    );
  }

  /** The tags that a reload's entry had when the key was claimed. */
  keptTags({ row, id }: ClaimRef): string[] | undefined {
    const { records } = this;
    const tags = this.segment.arena.transact(
      () => records.idOf(row) === id && records.keptTagsOf(row),
    );
    return tags ? decodeTags(tags) : undefined;
  }

  /**
   * Requeues a claim under this thread, if it is still as `seen`: its owner gone or parked. One that
   * stops being a suspect has the death counted against it instead.
   */
  takeOver(claim: ClaimRef, seen: ClaimStatus, isSuspect: boolean): boolean {
    const { records } = this;
    const { row } = claim;
    return this.transactAndWake(row, () => {
      if (!this.isIn(claim, seen.state) || records.ownerOf(row) !== seen.owner) return false;
      if (seen.ownerIs === 'parked') {
        if (records.ownerStateOf(row) !== 'parked') return false;
        records.addFlag(row, ClaimFlag.CONTESTED);
      } else if (seen.state === ClaimState.RUNNING || (seen.isSuspect && !isSuspect)) {
        records.countDeath(row);
      }
      if (isSuspect) records.addFlag(row, ClaimFlag.SUSPECT);
      else records.removeFlag(row, ClaimFlag.SUSPECT);
      records.assign(row, ClaimState.QUEUED, this.threads.token, Infinity);
      return true;
    });
  }

  /** Leaves a claim that `owner` has queued or is running for a waiter to take over. It counts as no death. */
  giveUp(claim: ClaimRef, owner: number, isSuspect = false): void {
    const { records } = this;
    const { row } = claim;
    this.transactAndWake(row, () => {
      if (!this.isOwnedBy(claim, owner)) return;
      if (isSuspect) records.addFlag(row, ClaimFlag.SUSPECT);
      records.assign(row, ClaimState.QUEUED, 0, Infinity);
      this.freeIfForsakenAndCommit(row);
    });
  }

  /**
   * Ends a claim that `owner` runs, and stores its value in the same transaction. Returns the row
   * written, 0 or `NOT_SETTLED`. A value from a thread that was parked still ends an open claim.
   */
  settle(claim: ClaimRef, owner: number, result: LoadResult, settlement: Settlement): number {
    const { records, segment } = this;
    const { entries } = segment;
    const { row } = claim;
    const { draft, failedAtMs, tags, tagsSeen = 0 } = settlement;
    return this.transactAndWake(row, () => {
      if (result.outcome === Outcome.VALUE) {
        // Like `invalidate`, a tag beats a load that was still queued.
        const since = records.idOf(row) === claim.id ? records.tagsSeenBy(row) : tagsSeen;
        result.outdatedAt = this.tagLog.firstOf(tags?.hashes, since);
      }
      const isWelcome =
        this.isRunBy(claim, owner) || (result.outcome === Outcome.VALUE && this.isContested(claim));
      if (!isWelcome) return NOT_SETTLED;
      const cancelCause = records.cancelCauseOf(row) || (result.outdatedAt ? Cause.EXPLICIT : 0);
      let written = 0;
      if (draft && !cancelCause) {
        const entry = entries.find(draft.key, draft.hash);
        entries.prepare(entry, draft);
        records.finish(row, result);
        written = segment.putAndTidy(entry, draft);
      } else {
        records.finish(row, result);
        if (draft && cancelCause) entries.reportUnstored(draft, cancelCause);
        if (failedAtMs !== undefined && !cancelCause) {
          backOff(entries, entries.find(records.keyOf(row), segment.rows.hashOf(row)), failedAtMs);
        }
      }
      this.roster.countLoad(settlement.tally);
      this.freeIfForsakenAndCommit(row);
      return written;
    });
  }

  /** Fails a claim on behalf of an `owner` that cannot. */
  fail(claim: ClaimRef, owner: number, result: LoadResult, tally = new LoadTally()): void {
    this.settle(claim, owner, result, { tally });
  }

  /**
   * Adds an edge to the wait graph, from `from` to the claim. Under the lock, so that the edge
   * cannot miss a change of runner. `server` stands in for the runner of a queued claim.
   */
  watch(
    claim: ClaimRef,
    from: number,
    server = NO_RUNNER,
  ): { edge: number; runner: number } | undefined {
    const { records } = this;
    return this.segment.arena.transact(() => {
      if (!this.isOpen(claim)) return undefined;
      records.addFlag(claim.row, ClaimFlag.WATCHED);
      const runner = records.runnerOf(claim.row) || server;
      return { edge: this.threads.waits.add({ from, to: claim.id, runner }), runner };
    });
  }

  /** The claims that `owner` is running. */
  runBy(owner: number): [ClaimRef, ClaimStatus][] {
    const { records } = this;
    return this.segment.arena.transact(() =>
      records.list
        .toArray()
        .filter(
          (row) => records.stateOf(row) === ClaimState.RUNNING && records.ownerOf(row) === owner,
        )
        .map((row): [ClaimRef, ClaimStatus] => [this.refAt(row), records.statusOf(row)]),
    );
  }

  /** Frees all that dead threads have left. */
  sweep(): void {
    if (this.records.list.size() === 0) return;
    this.segment.arena.transact(() => {
      for (let left = this.records.list.size(); left > 0; left--) this.sweepOneAndCommit();
    });
  }

  private sweepOneAndCommit(): void {
    const { list } = this.records;
    const row = list.head();
    list.rotateTo(list.after(row));
    while (this.records.dropHold(row, this.isDead)) this.segment.arena.commit();
    this.freeIfForsakenAndCommit(row);
    this.segment.arena.commit();
  }

  /** Frees a claim that nobody holds and no live thread runs. Says whether it did. */
  private freeIfForsakenAndCommit(row: number): boolean {
    const { records } = this;
    if (records.isHeld(row)) return false;
    const isRunning = records.stateOf(row) === ClaimState.RUNNING;
    if (isRunning && records.ownerStateOf(row) !== 'gone') return false;
    records.free(row);
    this.segment.arena.commit();
    return true;
  }

  private dropOwnHoldAndCommit(row: number): void {
    this.records.dropHold(row, this.isOurs);
    this.freeIfForsakenAndCommit(row);
  }

  /** Wakes the claim's holders afterwards. If this thread dies first, they wake by their timers. */
  private transactAndWake<T>(row: number, action: () => T): T {
    const { records } = this;
    let stateWord = 0;
    const result = this.segment.arena.transact(() => {
      if (records.idOf(row) !== 0 && records.isHeld(row)) stateWord = records.stateWordOf(row);
      return action();
    });
    if (stateWord !== 0) Atomics.notify(this.segment.entries.heap.region.words, stateWord);
    return result;
  }

  private isIn({ row, id }: ClaimRef, state: number): boolean {
    return this.records.idOf(row) === id && this.records.stateOf(row) === state;
  }

  private isRunBy(claim: ClaimRef, owner: number): boolean {
    return this.isIn(claim, ClaimState.RUNNING) && this.records.ownerOf(claim.row) === owner;
  }

  private isOpen({ row, id }: ClaimRef): boolean {
    return this.records.idOf(row) === id && this.records.stateOf(row) !== ClaimState.DONE;
  }

  private isOwnedBy(claim: ClaimRef, owner: number): boolean {
    return this.isOpen(claim) && this.records.ownerOf(claim.row) === owner;
  }

  private isContested(claim: ClaimRef): boolean {
    return this.isOpen(claim) && this.records.hasFlag(claim.row, ClaimFlag.CONTESTED);
  }

  private refAt(row: number): ClaimRef {
    return { table: this, row, id: this.records.idOf(row) };
  }
}
