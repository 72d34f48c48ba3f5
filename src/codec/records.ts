/**
 * A record is a flat object with a shared shape: a database row, a session, a price. It has a
 * format of its own because most hits are on one, and msgpackr, which makes strings one by one,
 * takes over twice as long to read it. Here one call makes all the text, and a function compiled
 * for the shape makes the object in one literal. Records never leave the process.
 *
 *   header   one word: shape id (15 bits), text is UTF-16 (1), the text's offset in words (16)
 *   fields   one word each; the low 2 bits are the kind, and the other 30:
 *              integer    the integer
 *              string     its start (15 bits) and end (15) in the text
 *              float      whether it is a Date (1 bit), and its offset in floats (29)
 *              constant   a position in CONSTANTS
 *   floats   8 bytes each, aligned
 *   text     all the strings, joined
 */
import { type Packet, ScratchPacket } from '../support/packet.js';
import { isBareDate, type Properties } from './objects.js';
import { MAX_SHAPE_NAMES, type Shape, type Shapes } from './tape/shapes.js';
import { isLatin1, textBuffer } from './text.js';

const INTEGER = 0;
const STRING = 1;
const FLOAT = 2;
const CONSTANT = 3;
const KIND_MASK = 3;
const IS_DATE = 4;
const IS_UTF16 = 0x8000;
const MAX_15_BITS = 0x7fff;
const CONSTANTS = [false, true, null, undefined];

/** Compiling takes as long as hundreds of reads, so it waits until a shape has had this many. */
const READS_BEFORE_COMPILING = 64;
const LARGEST_RECORD_BYTES = 8 + 12 * MAX_SHAPE_NAMES + 2 * MAX_15_BITS;

type Reader = (words: Int32Array, floats: Float64Array, at: number, text: string) => Properties;

const scratch = new ScratchPacket();

/** Writes and reads the records of one shape table. */
export class Records {
  private readonly readers: (Reader | undefined)[] = [];

  constructor(private readonly shapes: Shapes) {}

  /** A scratch packet for the properties' `values`, unless one of them does not fit a record. */
  encode(shape: Shape, values: unknown[], tag: number): Packet | undefined {
    const packet = scratch.take(LARGEST_RECORD_BYTES, tag);
    const { words, floats } = packet.slab;
    let floatCount = (values.length + 2) >> 1;
    let text = '';
    for (let i = 0; i < values.length; i++) {
      const value = values[i];
      if (typeof value === 'string') {
        if (text.length + value.length > MAX_15_BITS) return undefined;
        words[1 + i] = STRING | (text.length << 2) | ((text.length + value.length) << 17);
        text += value;
      } else if (typeof value === 'number') {
        if (Object.is((value << 2) >> 2, value)) words[1 + i] = INTEGER | (value << 2);
        else {
          words[1 + i] = FLOAT | (floatCount << 3);
          floats[floatCount++] = value;
        }
      } else if (typeof value === 'boolean') words[1 + i] = CONSTANT | (value ? 1 << 2 : 0);
      else if (value === null) words[1 + i] = CONSTANT | (2 << 2);
      else if (value === undefined) words[1 + i] = CONSTANT | (3 << 2);
      else if (isBareDate(value) && values.indexOf(value) === i) {
        words[1 + i] = FLOAT | IS_DATE | (floatCount << 3);
        floats[floatCount++] = Date.prototype.getTime.call(value);
      } else return undefined;
    }
    const isNarrow = isLatin1(text);
    const textStart = 8 * floatCount;
    words[0] = shape.id | (isNarrow ? 0 : IS_UTF16) | (textStart << 14);
    packet.length = textStart + (isNarrow ? text.length : 2 * text.length);
    if (!isNarrow) textBuffer(packet).ucs2Write(text, textStart, 2 * text.length);
    else if (text !== '') textBuffer(packet).latin1Write(text, textStart, text.length);
    return packet;
  }

  decode(packet: Packet): Properties {
    const { slab, start } = packet;
    const header = slab.words[start >> 2];
    const textStart = start + 4 * (header >>> 16);
    const end = start + packet.length;
    let text = '';
    if (header & IS_UTF16) text = textBuffer(packet).ucs2Slice(textStart, end);
    else if (textStart < end) text = textBuffer(packet).latin1Slice(textStart, end);
    const id = header & MAX_15_BITS;
    const read = this.readers[id] ?? (this.readers[id] = this.firstReader(this.shapes.get(id)));
    return read(slab.words, slab.floats, start >> 2, text);
  }

  /** Reads in a loop, and replaces itself once the shape proves popular. */
  private firstReader({ id, names }: Shape): Reader {
    let reads = 0;
    return (words, floats, at, text) => {
      if (++reads === READS_BEFORE_COMPILING) this.readers[id] = compile(names) ?? this.readers[id];
      const record: Properties = {};
      for (let i = 0; i < names.length; i++) {
        record[names[i]] = readField(words[at + 1 + i], floats, at, text);
      }
      return record;
    };
  }
}

function readField(word: number, floats: Float64Array, at: number, text: string): unknown {
  const kind = word & KIND_MASK;
  if (kind === INTEGER) return word >> 2;
  if (kind === STRING) return text.substring((word >> 2) & MAX_15_BITS, word >>> 17);
  if (kind === CONSTANT) return CONSTANTS[word >> 2];
  const float = floats[(at >> 1) + (word >> 3)];
  return word & IS_DATE ? new Date(float) : float;
}

/** Names enter the code only as JSON strings, and no shape has the name `__proto__`. */
function compile(names: readonly string[]): Reader | undefined {
  const fields = names.map(
    (name, i) => `${JSON.stringify(name)}: readField(words[at + ${1 + i}], floats, at, text)`,
  );
  try {
    const make = new Function(
      'readField',
      `return (words, floats, at, text) => ({ ${fields.join()} })`,
    );
    return (make as (read: typeof readField) => Reader)(readField);
  } catch {
    return undefined; // Node runs with --disallow-code-generation-from-strings.
  }
}
