/** Writes the fields and the texts of a tape (see tape-format.ts). */
import { MAX_ENTRY_BYTES } from '../../support/limits.js';
import { Packet } from '../../support/packet.js';
import type { FieldWriter } from '../kinds/object-writer.js';
import { tooLarge } from '../refusals.js';
import { isLatin1, LONGEST_LOOP_TEXT } from '../text.js';
import { ByteRun } from './byte-run.js';
import * as Tape from './tape-format.js';

/** For each of the three buffers. */
const LARGEST_KEPT_BUFFER_BYTES = 2 ** 20;
/** Strings are joined up to this length. It bounds what one wide character makes us sort through. */
const BATCH_CHARACTERS = 1024;

/** The lengths of an output's tape and texts at some moment. */
export type Mark = readonly [number, number, number];

/** Taken while in use, since a getter may start another encoding in the middle of this one. */
let spareOutput: TapeOutput | undefined;

export class TapeOutput implements FieldWriter {
  private readonly tape = new ByteRun(MAX_ENTRY_BYTES);
  private readonly narrow = new ByteRun(MAX_ENTRY_BYTES);
  /** It also holds a batch while that is sorted, two bytes to every character. */
  private readonly wide = new ByteRun(2 * MAX_ENTRY_BYTES);
  private readonly packet = new Packet(this.tape.slab, 0, 0, 0);
  /** Strings that are tagged as narrow and are in no text yet. */
  private batch: string[] = [];
  private batchCharacters = 0;
  private readonly batchTagOffsets = new Int32Array(BATCH_CHARACTERS);

  private constructor() {}

  /** An empty output. `finish` gives it back. */
  static take(): TapeOutput {
    const output = spareOutput ?? new TapeOutput();
    spareOutput = undefined;
    output.tape.length = Tape.HEADER_BYTES;
    output.narrow.length = output.wide.length = 0;
    return output;
  }

  /** Where the next tag goes. */
  offset(): number {
    return this.tape.length;
  }

  byte(value: number): void {
    const { tape } = this;
    tape.reserve(1);
    tape.bytes[tape.length++] = value;
  }

  count(value: number): void {
    for (; value > 127; value >>>= 7) this.byte((value & 127) | 128);
    this.byte(value);
  }

  int32(value: number): void {
    const { tape } = this;
    tape.reserve(4);
    tape.fields.setInt32(tape.length, value, true);
    tape.length += 4;
  }

  float(value: number): void {
    const { tape } = this;
    tape.reserve(8);
    tape.fields.setFloat64(tape.length, value, true);
    tape.length += 8;
  }

  blob(bytes: Uint8Array): void {
    const { tape } = this;
    this.count(bytes.length);
    tape.reserve(bytes.length);
    tape.bytes.set(bytes, tape.length);
    tape.length += bytes.length;
  }

  /** A number with its tag. */
  number(value: number): void {
    const { tape } = this;
    tape.reserve(1); // The rest is within the margin.
    const { bytes, length: at } = tape;
    if ((value | 0) !== value || (value === 0 && 1 / value < 0)) this.fraction(value);
    else if (value >= 0 && value < Tape.SMALL_INTEGER_LIMIT) {
      bytes[at] = Tape.SMALL_INTEGER + value;
      tape.length = at + 1;
    } else {
      const isInt16 = (value << 16) >> 16 === value;
      bytes[at] = isInt16 ? Tape.INT16 : Tape.INT32;
      tape.fields.setInt32(at + 1, value, true);
      tape.length = at + (isInt16 ? 3 : 5);
    }
  }

  /** A string with its tag. */
  text(text: string): void {
    const { length } = text;
    // The texts are in the tape's order, so no string may overtake the batch.
    if (length > LONGEST_LOOP_TEXT || this.batchCharacters > 0) this.addToBatch(text);
    else if (this.narrow.tryAppendText(text)) this.byte(Tape.SHORT_NARROW + length);
    else {
      this.wide.appendWideText(text);
      this.byte(Tape.SHORT_WIDE + length);
    }
  }

  flagAsReferenced(tagOffset: number): void {
    this.tape.bytes[tagOffset] |= Tape.IS_REFERENCED;
  }

  mark(): Mark {
    this.flush(this.narrow);
    return [this.tape.length, this.narrow.length, this.wide.length];
  }

  /** Takes back all that was written since `mark`. */
  rewind(mark: Mark): void {
    [this.tape.length, this.narrow.length, this.wide.length] = mark;
    this.clearBatch();
  }

  /** Ends this use of the output. The packet is scratch, good until the next `take`. */
  finish(tag: number, isFreezable: boolean): Packet {
    const { tape, narrow, wide, packet } = this;
    const narrowOffset = tape.length;
    // The narrow text of a small value goes straight to its place.
    if (narrow.length === 0) this.flush(tape);
    else {
      this.flush(narrow);
      tape.reserve(narrow.length);
      tape.append(narrow, 0, narrow.length);
    }
    if (wide.length > 0 && tape.length % 2 === 1) this.byte(0);
    const wideOffset = tape.length;
    tape.reserve(wide.length);
    tape.append(wide, 0, wide.length);
    if (tape.length > MAX_ENTRY_BYTES) throw tooLarge('value');
    tape.slab.words[0] = narrowOffset | (isFreezable ? Tape.IS_FREEZABLE : 0);
    tape.slab.words[1] = wideOffset;
    packet.slab = tape.slab;
    packet.length = tape.length;
    packet.tag = tag;
    const largestBytes = Math.max(tape.capacity, narrow.capacity, wide.capacity);
    // eslint-disable-next-line @typescript-eslint/no-this-alias
    if (largestBytes <= LARGEST_KEPT_BUFFER_BYTES) spareOutput = this;
    return packet;
  }

  private fraction(value: number): void {
    const parts = Math.round(value * Tape.DECIMAL_PARTS) | 0;
    const isDecimal = parts !== 0 && parts / Tape.DECIMAL_PARTS === value;
    this.byte(isDecimal ? Tape.DECIMAL : Tape.FLOAT);
    if (isDecimal) this.int32(parts);
    else this.float(value);
  }

  private addToBatch(text: string): void {
    const { length } = text;
    const tagOffset = this.tape.length;
    if (length < Tape.SHORT_STRING_LIMIT) {
      this.byte(Tape.SHORT_NARROW + length);
      if (length === 0) return;
    } else {
      if (length > MAX_ENTRY_BYTES) throw tooLarge('value');
      this.byte(Tape.LONG_NARROW);
      this.count(length);
    }
    if (this.batchCharacters + length > BATCH_CHARACTERS) this.flush(this.narrow);
    this.batchCharacters += length;
    this.batchTagOffsets[this.batch.push(text) - 1] = tagOffset;
  }

  /** Moves the batch to the texts. */
  private flush(narrow: ByteRun): void {
    const { batch, batchCharacters } = this;
    if (batchCharacters === 0) return;
    const joined = batch.length === 1 ? batch[0] : batch.join('');
    if (isLatin1(joined)) {
      narrow.reserve(batchCharacters);
      narrow.length += narrow.bytes.latin1Write(joined, narrow.length, batchCharacters);
    } else this.sortBatch(joined, narrow);
    this.clearBatch();
  }

  private clearBatch(): void {
    this.batch = [];
    this.batchCharacters = 0;
  }

  /**
   * Lays the batch out past the end of the wide text, and moves each string to where it belongs.
   * No string grows on the way, so what is written never overtakes what is still to be read.
   */
  private sortBatch(joined: string, narrow: ByteRun): void {
    const { batch, batchTagOffsets, tape, wide } = this;
    wide.reserve(2 * joined.length);
    wide.bytes.ucs2Write(joined, wide.length, 2 * joined.length);
    let start = wide.length;
    for (let i = 0; i < batch.length; i++) {
      const tagOffset = batchTagOffsets[i];
      const { length } = batch[i];
      narrow.reserve(length);
      const end = start + 2 * length;
      if (!narrow.tryAppendLatin1(wide, start, end)) {
        const isShort = length < Tape.SHORT_STRING_LIMIT;
        if (!isShort && narrow.tryAppendLowBytes(wide, start, end)) {
          tape.bytes[tagOffset] = Tape.LONG_MIXED;
          wide.appendHighBytes(start, end);
        } else {
          tape.bytes[tagOffset] = isShort ? Tape.SHORT_WIDE + length : Tape.LONG_WIDE;
          if (start === wide.length) wide.length = end;
          else wide.append(wide, start, end);
        }
      }
      start = end;
    }
  }
}
