/**
 * An entry's record in the heap. A write makes a new one, unless it can be done in place.
 *
 *   word 0..1     2                  3                  4..5
 *   heap header   KEY_BYTES + FLAGS  VALUE_BYTES + TYPE WRITTEN_AT_MS
 *   then, each only where needed:   WEIGHT (2)  REFRESH_AT_MS (2)  FAILURES (2)  DEADLINE_MS (2)
 *   then the key and the value, as `Payloads` lays them out
 *   then, if it has tags:   FIRST_LINK  TAG_COUNT  TAGS_BYTES  (unused)  and the tags
 *
 * A reader without the lock may find anything here, so `read` trusts no length.
 */
import { copyWords, type Packet, ScratchPacket, wordsFor } from '../support/packet.js';
import type { StoreConfig } from './store-config.js';
import { BLOCK_HEADER_WORDS, type Heap } from '../memory/heap.js';
import { Payloads } from '../memory/payloads.js';
import type { Region } from '../memory/region.js';
import type { TagList } from './tags/tag-list.js';

const KEY_INFO = BLOCK_HEADER_WORDS;
const VALUE_INFO = 3;
const WRITTEN_AT_MS = 4;
const WEIGHT = 6;
const FIRST_LINK = 0;
const TAG_COUNT = 1;
const TAGS_BYTES = 2;
const TAGS = 4;
const IS_TIMED = 1;
const HAS_TAGS = 2;
const FLAG_BITS = 2;
const TYPE_BITS = 4;
const TYPE_MASK = (1 << TYPE_BITS) - 1;
/** The old value has to fit in the journal. */
const LONGEST_OVERWRITE_BYTES = 1024;
/** So does a reused record, beside the changes to three priority queues. */
const LONGEST_REUSE_WORDS = 136;
/** How much larger than its record a reused block may be. Keys seldom have just one length. */
const MOST_SLACK = 1 / 4;

/** An entry that is ready to be stored. */
export interface Draft {
  key: Packet;
  hash: number;
  value: Packet;
  nowMs: number;
  /** When it expires, reads aside. */
  deadlineMs: number;
  /** How much of the refresh interval passes before it is due: 1, but for jitter. */
  refreshShare: number;
  weight: number;
  tags: TagList | undefined;
  /** How long its load took, if it was loaded and the policy is 'cost'. */
  loadMs?: number;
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
  private readonly payloads: Payloads;
  private readonly isWeighed: boolean;
  private readonly refreshAfterMs: number | undefined;
  private readonly refreshField: number;
  private readonly deadlineField: number;

  constructor(
    private readonly heap: Heap,
    config: StoreConfig,
  ) {
    this.region = heap.region;
    this.payloads = new Payloads(heap);
    this.isWeighed = config.maximumWeight !== undefined;
    this.refreshAfterMs = config.refreshAfterWriteMs;
    this.refreshField = WEIGHT + (this.isWeighed ? 2 : 0);
    this.deadlineField = this.refreshField + (this.refreshAfterMs === undefined ? 0 : 4);
  }

  /** The words that a record for `draft` is charged for, wherever its key and value lie. */
  sizeFor(draft: Draft): number {
    const tagWords = draft.tags ? TAGS + wordsFor(draft.tags.packet.length) : 0;
    const payloadWords = wordsFor(draft.key.length) + wordsFor(draft.value.length);
    return this.keyFieldFor(draft) + payloadWords + tagWords;
  }

  sizeOf(record: number): number {
    const fieldWords = this.keyStart(record) - record;
    const tagWords = this.hasTags(record) ? TAGS + wordsFor(this.tagField(record, TAGS_BYTES)) : 0;
    return (
      fieldWords + wordsFor(this.keyBytes(record)) + wordsFor(this.valueBytes(record)) + tagWords
    );
  }

  /** Allocates and fills a record for `row`. Needs the lock. */
  create(draft: Draft, row: number, firstLink: number): number {
    const { key, value, tags } = draft;
    const { payloads } = this;
    const keyField = this.keyFieldFor(draft);
    const valueField = keyField + payloads.wordsInBlock(key.length);
    const tagsField = valueField + payloads.wordsInBlock(value.length);
    const tagWords = tags ? TAGS + payloads.wordsInBlock(tags.packet.length) : 0;
    const record = this.heap.allocate(tagsField + tagWords, row);
    this.writeFields(record, draft);
    payloads.write(record + keyField, key, row);
    payloads.write(record + valueField, value, row);
    if (tags) this.writeTags(record + tagsField, tags, firstLink, row);
    return record;
  }

  /** Whether `reuse` can be called, given that neither has tags: both are small, and near in size. */
  canReuse(record: number, draft: Draft): boolean {
    const { payloads } = this;
    const size = this.sizeFor(draft);
    const slack = this.heap.sizeOf(record) - size;
    return (
      slack >= 0 &&
      slack <= size * MOST_SLACK &&
      size <= LONGEST_REUSE_WORDS &&
      payloads.isInPlace(draft.key.length + draft.value.length) &&
      payloads.isInPlace(this.keyBytes(record) + this.valueBytes(record))
    );
  }

  /** Writes another key's entry over a record. Needs the lock, and the row hidden from readers. */
  reuse(record: number, draft: Draft): void {
    const { key, value } = draft;
    const keyStart = record + this.keyFieldFor(draft);
    const valueStart = keyStart + wordsFor(key.length);
    const end = valueStart + wordsFor(value.length);
    this.region.preserveRange(record + KEY_INFO, end - record - KEY_INFO);
    this.writeFields(record, draft);
    this.payloads.write(keyStart, key);
    this.payloads.write(valueStart, value);
  }

  /** Allocates a copy of a record. Needs the lock. */
  clone(record: number, row: number): number {
    const { payloads } = this;
    const size = this.blockSizeOf(record);
    const clone = this.heap.allocate(size, row);
    const { words } = this.region;
    copyWords(words, record + KEY_INFO, words, clone + KEY_INFO, size - KEY_INFO);
    payloads.adoptCopy(this.keyStart(record), this.keyStart(clone), this.keyBytes(record), row);
    payloads.adoptCopy(
      this.valueStart(record),
      this.valueStart(clone),
      this.valueBytes(record),
      row,
    );
    if (this.hasTags(record)) {
      const [from, length] = this.tagsPayload(record);
      payloads.adoptCopy(from, from - record + clone, length, row);
    }
    return clone;
  }

  /** Needs the lock. */
  free(record: number): void {
    this.payloads.free(this.keyStart(record), this.keyBytes(record));
    this.payloads.free(this.valueStart(record), this.valueBytes(record));
    if (this.hasTags(record)) this.payloads.free(...this.tagsPayload(record));
    this.heap.free(record);
  }

  /** Checks a record's block, and returns all that the record has in the heap. Needs the lock. */
  audit(check: (holds: boolean, what: string) => void, record: number, row: number): number[] {
    const { heap, payloads } = this;
    check(heap.ownerOf(record) === row, 'a record knows its row');
    check(this.blockSizeOf(record) <= heap.sizeOf(record), 'a record fits its block');
    return [
      record,
      ...payloads.usesOf(this.keyStart(record), this.keyBytes(record)),
      ...payloads.usesOf(this.valueStart(record), this.valueBytes(record)),
      ...(this.hasTags(record) ? payloads.usesOf(...this.tagsPayload(record)) : []),
    ];
  }

  /** Needs the lock. */
  hasKey(record: number, key: Packet): boolean {
    return (
      this.keyBytes(record) === key.length && this.payloads.matches(this.keyStart(record), key)
    );
  }

  /**
   * If the record has this key, and a value of at most `mostBytes`, copies the value to `reading`.
   * Without the lock, the answer means nothing until the row is validated.
   */
  read(record: number, key: Packet, mostBytes: number, reading: Reading): ReadResult {
    const { payloads } = this;
    const { words } = this.region;
    if (record + WRITTEN_AT_MS > words.length) return ReadResult.OUT_OF_VIEW;
    const keyInfo = words[record + KEY_INFO];
    const valueInfo = words[record + VALUE_INFO];
    if (keyInfo >>> FLAG_BITS !== key.length) return ReadResult.OTHER_KEY;
    const keyStart = record + this.deadlineField + 2 * (keyInfo & IS_TIMED);
    const valueStart = keyStart + payloads.wordsInBlock(key.length);
    const valueBytes = valueInfo >>> TYPE_BITS;
    if (valueStart + payloads.wordsInBlock(valueBytes) > words.length)
      return ReadResult.OUT_OF_VIEW;
    if (!payloads.matches(keyStart, key)) return ReadResult.OTHER_KEY;
    if (valueBytes > mostBytes) return ReadResult.TOO_LONG;
    const value = scratch.take(valueBytes, valueInfo & TYPE_MASK);
    if (!payloads.copyTo(valueStart, value)) return ReadResult.OUT_OF_VIEW;
    reading.value = value;
    reading.isTimed = (keyInfo & IS_TIMED) !== 0;
    return ReadResult.COPIED;
  }

  /**
   * Whether `draft` can be written over the record: both are small, of one size and weight, and
   * have no tags and no time to keep in a queue.
   */
  canOverwrite(record: number, { value, deadlineMs, weight, tags }: Draft): boolean {
    const { words } = this.region;
    return (
      deadlineMs === Infinity &&
      tags === undefined &&
      (words[record + KEY_INFO] & (IS_TIMED | HAS_TAGS)) === 0 &&
      value.length <= LONGEST_OVERWRITE_BYTES &&
      this.payloads.isInPlace(value.length) &&
      wordsFor(words[record + VALUE_INFO] >>> TYPE_BITS) === wordsFor(value.length) &&
      this.refreshAfterMs === undefined &&
      this.weightOf(record) === weight
    );
  }

  /** Needs the lock, and the row hidden from readers. */
  overwrite(record: number, { key, value, nowMs }: Draft): void {
    const { region } = this;
    const { words } = region;
    const valueStart = record + this.deadlineField + this.payloads.wordsInBlock(key.length);
    region.preserveRange(record + VALUE_INFO, WEIGHT - VALUE_INFO);
    region.preserveRange(valueStart, value.wordCount());
    words[record + VALUE_INFO] = (value.length << TYPE_BITS) | value.tag;
    region.floats[(record + WRITTEN_AT_MS) >> 1] = nowMs;
    copyWords(value.slab.words, value.start >> 2, words, valueStart, value.wordCount());
  }

  /** A copy of the key. Needs the lock. */
  keyOf(record: number): Packet {
    return this.payloads.read(this.keyStart(record), this.keyBytes(record), 0);
  }

  /** A copy of the value. Needs the lock. */
  valueOf(record: number): Packet {
    const { words } = this.region;
    const tag = words[record + VALUE_INFO] & TYPE_MASK;
    return this.payloads.read(this.valueStart(record), this.valueBytes(record), tag);
  }

  /** A copy of the tags, if it has any. Needs the lock. */
  tagsOf(record: number): Packet | undefined {
    return this.hasTags(record) ? this.payloads.read(...this.tagsPayload(record), 0) : undefined;
  }

  hasTags(record: number): boolean {
    return (this.region.words[record + KEY_INFO] & HAS_TAGS) !== 0;
  }

  tagCount(record: number): number {
    return this.hasTags(record) ? this.tagField(record, TAG_COUNT) : 0;
  }

  /** The first of its rows in the `TagIndex`, or 0. */
  firstLink(record: number): number {
    return this.hasTags(record) ? this.tagField(record, FIRST_LINK) : 0;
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

  private keyFieldFor({ deadlineMs }: Draft): number {
    return this.deadlineField + (deadlineMs === Infinity ? 0 : 2);
  }

  private writeFields(record: number, draft: Draft): void {
    const { key, value, tags, nowMs, deadlineMs } = draft;
    const timed = deadlineMs === Infinity ? 0 : IS_TIMED;
    const { words, floats } = this.region;
    words[record + KEY_INFO] = (key.length << FLAG_BITS) | timed | (tags ? HAS_TAGS : 0);
    words[record + VALUE_INFO] = (value.length << TYPE_BITS) | value.tag;
    floats[(record + WRITTEN_AT_MS) >> 1] = nowMs;
    if (this.isWeighed) floats[(record + WEIGHT) >> 1] = draft.weight;
    if (this.refreshAfterMs !== undefined) {
      floats[(record + this.refreshField) >> 1] = nowMs + this.refreshAfterMs * draft.refreshShare;
      words[record + this.refreshField + 2] = 0;
    }
    if (timed) floats[(record + this.deadlineField) >> 1] = deadlineMs;
  }

  private blockSizeOf(record: number): number {
    const untagged = this.tagsStart(record) - record;
    if (!this.hasTags(record)) return untagged;
    return untagged + TAGS + this.payloads.wordsInBlock(this.tagField(record, TAGS_BYTES));
  }

  private writeTags(at: number, { packet, hashes }: TagList, firstLink: number, row: number): void {
    const { words } = this.region;
    words[at + FIRST_LINK] = firstLink;
    words[at + TAG_COUNT] = hashes.length;
    words[at + TAGS_BYTES] = packet.length;
    this.payloads.write(at + TAGS, packet, row);
  }

  private tagField(record: number, field: number): number {
    return this.region.words[this.tagsStart(record) + field];
  }

  private tagsPayload(record: number): [at: number, length: number] {
    return [this.tagsStart(record) + TAGS, this.tagField(record, TAGS_BYTES)];
  }

  private tagsStart(record: number): number {
    return this.valueStart(record) + this.payloads.wordsInBlock(this.valueBytes(record));
  }

  private keyBytes(record: number): number {
    return this.region.words[record + KEY_INFO] >>> FLAG_BITS;
  }

  private valueBytes(record: number): number {
    return this.region.words[record + VALUE_INFO] >>> TYPE_BITS;
  }

  private keyStart(record: number): number {
    return record + this.deadlineField + 2 * (this.region.words[record + KEY_INFO] & IS_TIMED);
  }

  private valueStart(record: number): number {
    return this.keyStart(record) + this.payloads.wordsInBlock(this.keyBytes(record));
  }
}
