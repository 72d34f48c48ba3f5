import type { Packet } from '../support/packet.js';

/** Buffer's own string methods, which skip the argument handling of `toString` and `write`. */
export interface TextBuffer extends Buffer {
  latin1Slice(start: number, end: number): string;
  ucs2Slice(start: number, end: number): string;
  utf8Slice(start: number, end: number): string;
  latin1Write(text: string, start: number, length: number): number;
  ucs2Write(text: string, start: number, length: number): number;
  utf8Write(text: string, start: number, length: number): number;
}

/** Up to this many characters a loop beats a call into Node. */
export const LONGEST_LOOP_TEXT = 32;

const BEYOND_LATIN1 = /[\u0100-\uffff]/;
const ANYTHING = /^/;

export function isLatin1(text: string): boolean {
  if (!BEYOND_LATIN1.test(text)) return true;
  // `RegExp.input` keeps the last text that matched, and all of any text that it was cut from.
  ANYTHING.test('');
  return false;
}

/** The inverse of `toString(16)`. */
export function parseBigInt(digits: string): bigint {
  return digits[0] === '-' ? -BigInt(`0x${digits.slice(1)}`) : BigInt(`0x${digits}`);
}

export function textBuffer(packet: Packet): TextBuffer {
  return packet.slab.bytes as TextBuffer;
}

/**
 * Writes `text` as Latin-1 from the start of `words`, four characters at a time, with the byte
 * `last` after it and zeros to the end of that word. Returns false, having written nonsense, if
 * the text is not Latin-1.
 */
export function writeLatin1Words(text: string, words: Int32Array, last: number): boolean {
  const { length } = text;
  let allBits = 0;
  let i = 0;
  for (; i + 3 < length; i += 4) {
    const a = text.charCodeAt(i);
    const b = text.charCodeAt(i + 1);
    const c = text.charCodeAt(i + 2);
    const d = text.charCodeAt(i + 3);
    allBits |= a | b | c | d;
    words[i >> 2] = a | (b << 8) | (c << 16) | (d << 24);
  }
  let word = last;
  for (let j = length - 1; j >= i; j--) {
    const code = text.charCodeAt(j);
    allBits |= code;
    word = (word << 8) | code;
  }
  words[i >> 2] = word;
  return allBits < 256;
}
