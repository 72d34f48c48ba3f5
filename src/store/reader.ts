/**
 * Reading without the lock. A hit is validated against its own row's stamp, so writes to other keys
 * never disturb it. A miss has no row, so it is validated against the segment's lock. What fails
 * validation a few times is read again under the lock, which also recovers from a dead writer.
 *
 * Until it is validated, all that is read may be garbage: every index is checked, the walk is
 * bounded, and nothing is decoded. threads/validate.ts says why the validation is sound.
 */
import { MAX_ENTRY_BYTES } from '../support/limits.js';
import { Packet } from '../support/packet.js';
import type { Arena } from '../memory/arena.js';
import type { Entries } from './entries.js';
import { ReadResult, type Records } from './records.js';
import { type Rows, WHOLE_WALK } from './index/rows.js';

const ATTEMPTS = 3;
const LONGEST_WALK = 64;
/** A longer length is validated before it is believed, since it decides what is allocated. */
const LONGEST_UNCHECKED_COPY_BYTES = 1024;

const Attempt = { MISS: 0, HIT: 1, UNSURE: 2 } as const;
type Attempt = (typeof Attempt)[keyof typeof Attempt];

/** One write of one entry. It is current until the entry is written, removed or moved. */
export interface Version {
  row: number;
  stamp: number;
  epoch: number;
}

/** What the last read on this thread found. The next read overwrites it, value and all. */
export class Lookup implements Version {
  row = 0;
  stamp = 0;
  epoch = 0;
  value = Packet.allocate(0, 0);
  /** False if the entry can neither expire nor be refreshed. The times are then not filled in. */
  isTimed = false;
  writtenAtMs = Infinity;
  /** The entry's own deadline, and the one that counts its last use too. */
  writeDeadlineMs = Infinity;
  deadlineMs = Infinity;
  refreshAtMs = Infinity;
}

export class Reader {
  private readonly rows: Rows;
  private readonly records: Records;

  constructor(
    private readonly arena: Arena,
    private readonly entries: Entries,
    /** Whether every entry of the cache has a time to check. */
    private readonly isAlwaysTimed: boolean,
  ) {
    this.rows = entries.rows;
    this.records = entries.records;
  }

  /** Looks for the key's entry, expired or not. */
  read(key: Packet, hash: number, lookup: Lookup): boolean {
    return (
      this.attempt(key, hash, lookup, LONGEST_WALK) === Attempt.HIT ||
      this.confirm(key, hash, lookup)
    );
  }

  private confirm(key: Packet, hash: number, lookup: Lookup): boolean {
    const { lock } = this.arena;
    for (let attempts = 0; attempts < ATTEMPTS; attempts++) {
      const sequence = lock.readSequence();
      const attempt = this.attempt(key, hash, lookup, LONGEST_WALK);
      if (attempt === Attempt.HIT) return true;
      if (attempt === Attempt.MISS && sequence >= 0 && lock.isUnchangedSince(sequence))
        return false;
      this.arena.catchUp();
    }
    return this.readLocked(key, hash, lookup);
  }

  private readLocked(key: Packet, hash: number, lookup: Lookup): boolean {
    return this.arena.transact(() => this.attempt(key, hash, lookup, WHOLE_WALK) === Attempt.HIT);
  }

  private attempt(key: Packet, hash: number, lookup: Lookup, longestWalk: number): Attempt {
    const { rows, records } = this;
    let row = 0;
    for (let steps = 0; steps !== longestWalk; steps++) {
      row = rows.nextWithHash(hash, row, longestWalk);
      if (row <= 0) return row === 0 ? Attempt.MISS : Attempt.UNSURE;
      const epoch = rows.epoch();
      const stamp = rows.stampOf(row);
      if (stamp & 1) break;
      const record = rows.targetOf(row);
      if (record <= 0) continue;
      let result = records.read(record, key, LONGEST_UNCHECKED_COPY_BYTES, lookup);
      if (result === ReadResult.TOO_LONG && rows.validate(row, stamp, epoch)) {
        result = records.read(record, key, MAX_ENTRY_BYTES, lookup);
      }
      if (result === ReadResult.OTHER_KEY) continue;
      if (result !== ReadResult.COPIED) break;
      if ((lookup.isTimed ||= this.isAlwaysTimed)) this.readTimes(row, record, lookup);
      if (!rows.validate(row, stamp, epoch)) break;
      lookup.row = row;
      lookup.stamp = stamp;
      lookup.epoch = epoch;
      return Attempt.HIT;
    }
    return Attempt.UNSURE;
  }

  private readTimes(row: number, record: number, lookup: Lookup): void {
    const { records } = this;
    const writtenAtMs = records.writtenAtMs(record);
    const writeDeadlineMs = records.deadlineMs(record);
    lookup.writtenAtMs = writtenAtMs;
    lookup.writeDeadlineMs = writeDeadlineMs;
    lookup.deadlineMs = this.entries.deadlineAfterReads(row, writtenAtMs, writeDeadlineMs);
    lookup.refreshAtMs = records.refreshAtMs(record);
  }
}
