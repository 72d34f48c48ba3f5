/**
 * The tape is the one format for objects in shared memory. It never leaves the process, so it may
 * change with `LAYOUT_VERSION`, and its reader trusts it.
 *
 *   | header 8 | the tape | narrow text, Latin-1 | wide text, UTF-16, at an even offset |
 *
 *   header   word 0: the narrow text's offset, plus IS_FREEZABLE. Word 1: the wide text's offset.
 *
 * The tape has a tag byte and then fields for each value, in the order of a depth-first walk. A
 * string leaves only its length there. Its characters join one of the texts, so that one native
 * call writes or reads many strings, and a wide character widens no string but its own.
 *
 *   count        7 bits to a byte, low bits first; the high bit means "more"
 *   float, blob  8 bytes; a count and that many bytes
 *   text, name   a string, tag and all
 *   properties   a count: NO_NAMES, INLINE_NAMES, or FIRST_SHAPE plus a place in the shape table.
 *                Then the inline names if any, and then a value for each name.
 *                Or AS_JSON, and a text that has them all.
 *   inline names their hash in 4 bytes, all of them joined as one text, a count of them, and a
 *                count for the length of each
 */

export const HEADER_BYTES = 8;
/** Set if freezing protects every object on the tape. */
export const IS_FREEZABLE = 1 << 30;

/** A shorter string has its length in its tag. */
export const SHORT_STRING_LIMIT = 64;
/** A smaller natural number is in its tag. */
export const SMALL_INTEGER_LIMIT = 48;
/** A float that is a whole number of these parts takes 4 bytes, as prices and measures do. */
export const DECIMAL_PARTS = 1000;

// The tags.
export const SHORT_NARROW = 0;
export const SHORT_WIDE = 64;
export const SMALL_INTEGER = 128;
/** 2, 4, 4 and 8 bytes follow. */
export const INT16 = 176;
export const INT32 = 177;
export const DECIMAL = 178;
export const FLOAT = 179;
export const NULL = 180;
export const FALSE = 181;
export const TRUE = 182;
export const UNDEFINED = 183;
/** count: the length */
export const LONG_NARROW = 184;
export const LONG_WIDE = 185;
/**
 * count: the length of a string with few wide characters. The narrow text has its low bytes. The
 * wide text has a unit for each high byte, `distance from the last << 8 | high byte`, and then 0.
 */
export const LONG_MIXED = 186;
/** text: its hexadecimal digits, after a "-" if it is negative */
export const BIGINT = 187;
/** count: the offset of an earlier object's tag */
export const REFERENCE = 188;
/** In place of an error's property that could not be copied. */
export const OMITTED = 189;
/** Plus a kind from kinds.ts, plus IS_REFERENCED. That kind's fields follow. */
export const OBJECT = 192;
/** Added when a reference is written, so that a reader remembers no other objects. */
export const IS_REFERENCED = 32;

export const NO_NAMES = 0;
export const INLINE_NAMES = 1;
export const AS_JSON = 2;
export const FIRST_SHAPE = 3;
