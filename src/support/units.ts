import ms, { type StringValue } from 'ms';
import { brief } from './brief.js';
import { CacheError } from './errors.js';

/**
 * A number of milliseconds, or text with a unit: `'500ms'`, `'30s'`, `'1.5h'`, `'10 minutes'`.
 * `Infinity` means never.
 */
export type Duration = number | string;

/** A number of bytes, or text with a unit, in powers of 1024: `'64kb'`, `'256MB'`, `'1 GiB'`. */
export type ByteSize = number | string;

const BYTE_SIZE = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:bytes?|b|([kmgt])i?b)$/i;
const BYTE_PREFIXES = 'kmgt';

// A caller that writes with `{ ttl: '10s' }` passes the same text every time.
let lastText = '0ms';
let lastMs = 0;

/** A duration in milliseconds. Throws `INVALID_OPTION`, naming `what`, for anything else. */
export function parseDuration(value: unknown, what: string): number {
  // Adding zero turns -0 into 0.
  if (typeof value === 'number' && value >= 0) return value + 0;
  return parseDurationText(value, what);
}

function parseDurationText(value: unknown, what: string): number {
  if (value === lastText) return lastMs;
  if (typeof value === 'string') {
    const text = value.trim().replace(/\s+/, ' ');
    // `ms` reads '100' as milliseconds, where its writer may have meant seconds.
    const durationMs = /^[^-].*[a-z]$/i.test(text) ? ms(text as StringValue) : undefined;
    if (durationMs !== undefined) {
      lastText = value;
      return (lastMs = withoutRoundingError(durationMs));
    }
  }
  throw new CacheError(
    'INVALID_OPTION',
    `${what} must be a duration of zero or more, not ${brief(value)}. Give a number of milliseconds, or text with a unit, such as '500ms', '30s' or '1.5h'.`,
  );
}

/** 1.1 * 3,600,000 is 3,960,000.0000000005, and an entry must not outlive '1.1h' by a tick. */
function withoutRoundingError(product: number): number {
  return Number.isInteger(product) ? product : Number(product.toPrecision(15));
}

/** A size in whole bytes. Throws `INVALID_OPTION`, naming `what`, for anything else. */
export function parseByteSize(value: unknown, what: string): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= 0) return value + 0;
  const match = typeof value === 'string' ? BYTE_SIZE.exec(value.trim()) : null;
  if (match) {
    const [, amount, prefix] = match;
    const power = prefix ? BYTE_PREFIXES.indexOf(prefix.toLowerCase()) + 1 : 0;
    const sizeBytes = Math.floor(Number(amount) * 1024 ** power);
    if (Number.isFinite(sizeBytes)) return sizeBytes;
  }
  throw new CacheError(
    'INVALID_OPTION',
    `${what} must be a byte size, not ${brief(value)}. Give a whole number of bytes, or text with a unit, such as '64kb', '256MB' or '1 GiB'.`,
  );
}
