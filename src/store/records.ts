/**
 * An entry's record in the heap. A write makes a new one, unless it can be done in place.
 *
 *   word 0..1     2                  3                  4..5
 *   heap header   KEY_BYTES + TIMED  VALUE_BYTES + TAG  WRITTEN_AT_MS
 *   then, each only where needed:   WEIGHT (2)  REFRESH_AT_MS (2)  FAILURES (2)  DEADLINE_MS (2)
 *   then the key and the value, each padded to 8 bytes
 *
 * A reader without the lock may find anything here, so `read` trusts no length.
 */
import { copyWords, Packet, ScratchPacket } from '../support/packet.js';
import type { StoreConfig } from './store-config.js';
import { BLOCK_HEADER_WORDS, type Heap } from '../memory/heap.js';
import type { Region } from '../memory/region.js';

const KEY_INFO = BLOCK_HEADER_WORDS;
const VALUE_INFO = 3;
const WRITTEN_AT_MS = 4;
const WEIGHT = 6;
const IS_TIMED = 1;
const TAG_BITS = 4;
const TAG_MASK = (1 << TAG_BITS) - 1;
/** The old value has to fit in the journal. */
const LONGEST_OVERWRITE_BYTES = 1024;

/** An entry that is ready to be stored. */
export interface Draft {
  key: Packet;
  hash: number;
  value: Packet;
  nowMs: number;
  /** When it expires, reads aside. */
  deadlineMs: number;
  weight: number;
}

export const ReadResult = { COPIED: 0, OTHER_KEY: 1, TOO_LONG: 2, OUT_OF_VIEW: 3 } as const;
export type ReadResult = (typeof ReadResult)[keyof typeof ReadResult];

/** Where `read` puts what it finds. The value is scratch. */
export interface Reading {
  value: Packet;
  isTimed: boolean;
}

const scratch = new ScratchPacket();

export class Records {
  private readonly region: Region;
  private readonly isWeighed: boolean;
  private readonly refreshAfterMs: number | undefined;
  private readonly refreshField: number;
  private readonly deadlineField: number;

  constructor(
    private readonly heap: Heap,
    config: StoreConfig,
  ) {
    this.region = heap.region;
    this.isWeighed = config.maximumWeight !== undefined;
    this.refreshAfterMs = config.refreshAfterWriteMs;
    this.refreshField = WEIGHT + (this.isWeighed ? 2 : 0);
    this.deadlineField = this.refreshField + (this.refreshAfterMs === undefined ? 0 : 4);
  }

  /** The words that a record for `draft` takes. */
  sizeFor(draft: Draft): number {
    const timed = draft.deadlineMs === Infinity ? 0 : 2;
    return this.deadlineField + timed + wordsFor(draft.key.length) + wordsFor(draft.value.length);
  }

  sizeOf(record: number): number {
    return this.valueStart(record) - record + wordsFor(this.valueBytes(record));
  }

  /** Allocates and fills a record for `row`. Needs the lock. */
  create(draft: Draft, row: number): number {
    const { key, value, nowMs, deadlineMs } = draft;
    const record = this.heap.allocate(this.sizeFor(draft), row);
    const { words, floats } = this.region;
    const timed = deadlineMs === Infinity ? 0 : IS_TIMED;
    words[record + KEY_INFO] = (key.length << 1) | timed;
    words[record + VALUE_INFO] = (value.length << TAG_BITS) | value.tag;
    floats[(record + WRITTEN_AT_MS) >> 1] = nowMs;
    if (this.isWeighed) floats[(record + WEIGHT) >> 1] = draft.weight;
    if (this.refreshAfterMs !== undefined) {
      floats[(record + this.refreshField) >> 1] = nowMs + this.refreshAfterMs;
      words[record + this.refreshField + 2] = 0;
    }
    if (timed) floats[(record + this.deadlineField) >> 1] = deadlineMs;
    const keyStart = record + this.deadlineField + 2 * timed;
    copyWords(key.slab.words, key.start >> 2, words, keyStart, key.wordCount());
    const valueStart = keyStart + wordsFor(key.length);
    copyWords(value.slab.words, value.start >> 2, words, valueStart, value.wordCount());
    return record;
  }

  /** Allocates a copy of a record. Needs the lock. */
  clone(record: number, row: number): number {
    const size = this.sizeOf(record);
    const clone = this.heap.allocate(size, row);
    const { words } = this.region;
    copyWords(words, record + KEY_INFO, words, clone + KEY_INFO, size - KEY_INFO);
    return clone;
  }

  /** Needs the lock. */
  hasKey(record: number, key: Packet): boolean {
    const { words } = this.region;
    return (
      words[record + KEY_INFO] >>> 1 === key.length && matches(words, this.keyStart(record), key)
    );
  }

  /**
   * If the record has this key, and a value of at most `mostBytes`, copies the value to `reading`.
   * Without the lock, the answer means nothing until the row is validated.
   */
  read(record: number, key: Packet, mostBytes: number, reading: Reading): ReadResult {
    const { words } = this.region;
    if (record + WRITTEN_AT_MS > words.length) return ReadResult.OUT_OF_VIEW;
    const keyInfo = words[record + KEY_INFO];
    const valueInfo = words[record + VALUE_INFO];
    if (keyInfo >>> 1 !== key.length) return ReadResult.OTHER_KEY;
    const keyStart = record + this.deadlineField + 2 * (keyInfo & IS_TIMED);
    const valueStart = keyStart + wordsFor(key.length);
    const valueBytes = valueInfo >>> TAG_BITS;
    const valueWords = (valueBytes + 3) >> 2;
    if (valueStart + valueWords > words.length) return ReadResult.OUT_OF_VIEW;
    if (!matches(words, keyStart, key)) return ReadResult.OTHER_KEY;
    if (valueBytes > mostBytes) return ReadResult.TOO_LONG;
    const value = scratch.take(valueBytes, valueInfo & TAG_MASK);
    copyWords(words, valueStart, value.slab.words, value.start >> 2, valueWords);
    reading.value = value;
    reading.isTimed = (keyInfo & IS_TIMED) !== 0;
    return ReadResult.COPIED;
  }

  /**
   * Whether `draft` can be written over the record: both are small, of one size and weight, and
   * have no time to keep in a queue.
   */
  canOverwrite(record: number, { value, deadlineMs, weight }: Draft): boolean {
    const { words } = this.region;
    return (
      deadlineMs === Infinity &&
      (words[record + KEY_INFO] & IS_TIMED) === 0 &&
      value.length <= LONGEST_OVERWRITE_BYTES &&
      wordsFor(words[record + VALUE_INFO] >>> TAG_BITS) === wordsFor(value.length) &&
      this.refreshAfterMs === undefined &&
      this.weightOf(record) === weight
    );
  }

  /** Needs the lock, and the row hidden from readers. */
  overwrite(record: number, { key, value, nowMs }: Draft): void {
    const { region } = this;
    const { words } = region;
    const valueStart = record + this.deadlineField + wordsFor(key.length);
    region.preserveRange(record + VALUE_INFO, WEIGHT - VALUE_INFO);
    region.preserveRange(valueStart, value.wordCount());
    words[record + VALUE_INFO] = (value.length << TAG_BITS) | value.tag;
    region.floats[(record + WRITTEN_AT_MS) >> 1] = nowMs;
    copyWords(value.slab.words, value.start >> 2, words, valueStart, value.wordCount());
  }

  /** A copy of the key. Needs the lock. */
  keyOf(record: number): Packet {
    const { words } = this.region;
    return packetAt(words, this.keyStart(record), words[record + KEY_INFO] >>> 1, 0);
  }

  /** A copy of the value. Needs the lock. */
  valueOf(record: number): Packet {
    const { words } = this.region;
    const tag = words[record + VALUE_INFO] & TAG_MASK;
    return packetAt(words, this.valueStart(record), this.valueBytes(record), tag);
  }

  writtenAtMs(record: number): number {
    return this.region.float(record + WRITTEN_AT_MS);
  }

  deadlineMs(record: number): number {
    const isTimed = this.region.words[record + KEY_INFO] & IS_TIMED;
    return isTimed ? this.region.float(record + this.deadlineField) : Infinity;
  }

  weightOf(record: number): number {
    return this.isWeighed ? this.region.float(record + WEIGHT) : 1;
  }

  /** A read later than this starts a reload. */
  refreshAtMs(record: number): number {
    if (this.refreshAfterMs === undefined) return Infinity;
    return this.region.float(record + this.refreshField);
  }

  /** How many reloads in a row have failed. */
  failures(record: number): number {
    return this.region.words[record + this.refreshField + 2];
  }

  /** Counts a failed reload, and puts off the next. Needs the lock. */
  backOff(record: number, refreshAtMs: number): void {
    this.region.setFloat(record + this.refreshField, refreshAtMs);
    this.region.add(record + this.refreshField + 2, 1);
  }

  private valueBytes(record: number): number {
    return this.region.words[record + VALUE_INFO] >>> TAG_BITS;
  }

  private keyStart(record: number): number {
    return record + this.deadlineField + 2 * (this.region.words[record + KEY_INFO] & IS_TIMED);
  }

  private valueStart(record: number): number {
    return this.keyStart(record) + wordsFor(this.region.words[record + KEY_INFO] >>> 1);
  }
}

/** The words that hold `length` bytes, padded to 8. */
export function wordsFor(length: number): number {
  return ((length + 7) >> 3) << 1;
}

/** Whether the words from `start` are those of `key`. */
export function matches(words: Int32Array, start: number, key: Packet): boolean {
  const keyWords = key.slab.words;
  const first = key.start >> 2;
  for (let i = key.wordCount() - 1; i >= 0; i--) {
    if (words[start + i] !== keyWords[first + i]) return false;
  }
  return true;
}

/** A private copy of `length` bytes from the word at `start`. */
export function packetAt(words: Int32Array, start: number, length: number, tag: number): Packet {
  const packet = Packet.allocate(length, tag);
  copyWords(words, start, packet.slab.words, packet.start >> 2, packet.wordCount());
  return packet;
}
