/** The values in a spec: the ways that people spell them, and the one way that they are written. */

import { brief } from '../../support/brief.js';
import { parseDuration } from '../../support/units.js';
import { LARGEST_COUNT } from '../../support/validation.js';
import type { OptionKind } from '../option-rules.js';

const DURATION_UNITS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 };
const BYTE_UNITS = { TB: 2 ** 40, GB: 2 ** 30, MB: 2 ** 20, KB: 2 ** 10 };

const DIGIT = /\p{Nd}/u;
const IN_QUOTES = /^(?:"(.*)"|'(.*)'|“(.*)”|‘(.*)’)$/;
const DURATION_PART = /\d+(?:\.\d+)?\s*[a-z]+\s*/giy;
const ISO_DURATION = /^P(?=.)(\d+W)?(\d+D)?(?:T(?=.)([\d.]+H)?([\d.]+M)?([\d.]+S)?)?$/i;
/** A number with the first letter of a multiple: `10k`, `512M`. */
const BARE_MULTIPLE = /^(\d+(?:\.\d+)?) *([kmgt])$/i;

/** What the builder would be given for `text`. The option's own check refuses what is left as text. */
export function readValue(kind: OptionKind, text: string | undefined): unknown {
  if (text === undefined) return true;
  if (kind === 'text') return text.startsWith('"') ? readJsonString(text) : text;
  const bare = (IN_QUOTES.exec(text)?.slice(1).join('') ?? text).trim();
  if (kind === 'word') return bare.toLowerCase();
  if (kind === 'flag') return readFlag(bare);
  // Java reads the digits of any script, a plus sign, and a minus sign before zero.
  const number = bare
    .replace(/\p{Nd}/gu, toAsciiDigit)
    .replace(/^\+(?=\d)|^-(?=0+\D*$)|(?<=\d)_(?=\d)/g, '');
  if (/^infinity$/i.test(number)) return Infinity;
  refuseCommaInNumber(number);
  if (kind === 'duration') return readDuration(number);
  if (kind === 'share') return readShare(number);
  return kind === 'bytes' ? readBytes(number) : readCount(number);
}

/** In `10,000` and `1,5s`, the comma marks thousands for some and a fraction for others. */
export function refuseCommaInNumber(text: string): void {
  if (!/^\d[\d._]*,\d/.test(text)) return;
  if (text.match(/[,.]/g)!.length === 1) {
    throw ambiguous(text, text.replace(',', ''), text.replace(',', '.'));
  }
  throw new SyntaxError(`${brief(text)} has a comma, which ends an item. Write 1_000_000 or 1.5.`);
}

function readJsonString(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new SyntaxError('A value in quotes must be one JSON string.', { cause });
  }
}

function readFlag(text: string): boolean {
  if (/^(true|false)$/i.test(text)) return text.toLowerCase() === 'true';
  throw new SyntaxError('Write it alone, or with =true or =false.');
}

function readCount(text: string): unknown {
  // Guava's counts go up to 2^63.
  if (/^\d+$/.test(text)) return Math.min(Number(text), LARGEST_COUNT);
  if (/^\d{1,3}\.\d{3}$/.test(text)) {
    throw ambiguous(text, text.replace('.', ''), String(Number(text)), 'as a whole number');
  }
  const [, amount, letter] = BARE_MULTIPLE.exec(text) ?? [];
  if (!amount) return text;
  throw ambiguous(text, multiple(amount, letter, 1000), multiple(amount, letter, 1024));
}

function readBytes(text: string): unknown {
  if (/^\d+$/.test(text)) return Math.min(Number(text), LARGEST_COUNT);
  const [, amount, letter] = BARE_MULTIPLE.exec(text) ?? [];
  if (!amount) return text.replace(/[kmgt]i$/i, '$&B');
  // Java and Docker mean the first, and Kubernetes the second.
  throw ambiguous(text, `${amount}${letter.toUpperCase()}iB`, multiple(amount, letter, 1000));
}

function multiple(amount: string, letter: string, base: number): string {
  return String(Math.round(Number(amount) * base ** ('kmgt'.indexOf(letter.toLowerCase()) + 1)));
}

function readShare(text: string): unknown {
  const [, amount, percent] = /^((?:\d+(?:\.\d+)?|\.\d+)(?:e-\d+)?) *(%?)$/i.exec(text) ?? [];
  return amount ? Number(amount) / (percent ? 100 : 1) : text;
}

function readDuration(text: string): unknown {
  // This is how a duration that is no whole number of seconds is written, to the last digit.
  if (/^\d+(\.\d+)?(e[+-]\d+)?ms$/i.test(text)) return parseFloat(text);
  if (text === '0') return 0;
  refuseAmbiguousDuration(text);
  const isoParts = ISO_DURATION.exec(text)?.slice(1).filter(Boolean);
  const parts = isoParts ?? text.match(DURATION_PART) ?? [];
  if (!isoParts && (parts.length < 2 || parts.join('') !== text)) return text;
  return parts.reduce((sumMs, part) => sumMs + parseDuration(part, 'Each of its parts'), 0);
}

function refuseAmbiguousDuration(text: string): void {
  if (/^\d+(\.\d+)?$/.test(text)) throw ambiguous(text, `${text}ms`, `${text}s`, 'with its unit');
  if (/^\d+h *\d+$/i.test(text)) throw ambiguous(text, `${text}m`, `${text}s`);
  if (/^\d+m *\d+$/i.test(text)) throw ambiguous(text, `${text}s`, `${text}ms`);
  const [, first, second] = /^(\d+):(\d\d)$/.exec(text) ?? [];
  if (first) throw ambiguous(text, `${first}h${second}m`, `${first}m${second}s`);
  const [, count] = /^P(\d+)M$/i.exec(text) ?? [];
  if (!count) return;
  throw new SyntaxError(
    `${text} means months, which vary in length, but may be meant as minutes. Write PT${count}M for minutes, or P${30 * Number(count)}D for months of 30 days.`,
  );
}

function ambiguous(text: string, one: string, other: string, how = 'in full'): SyntaxError {
  return new SyntaxError(
    `${brief(text)} could mean ${one} or ${other}. Write the one that you mean, ${how}.`,
  );
}

/** Unicode keeps each script's digits in one run, from zero to nine. */
function toAsciiDigit(digit: string): string {
  const code = digit.codePointAt(0)!;
  let zero = code;
  while (DIGIT.test(String.fromCodePoint(zero - 1))) zero--;
  return String((code - zero) % 10);
}

/** The one way to write a value, which `readValue` reads back exactly. */
export function writeValue(kind: OptionKind, value: number | string | true): string {
  if (typeof value === 'string') return /^[\w.:/@%-]+$/.test(value) ? value : JSON.stringify(value);
  if (value === Infinity || kind === 'count' || kind === 'share') return String(value);
  if (kind === 'bytes') return inLargestUnit(value as number, BYTE_UNITS) ?? String(value);
  return inLargestUnit(value as number, DURATION_UNITS) ?? `${value}ms`;
}

function inLargestUnit(amount: number, units: Record<string, number>): string | undefined {
  if (!Number.isSafeInteger(amount)) return undefined;
  const exact = Object.entries(units).filter(([, size]) => amount % size === 0);
  const unit = exact.at(amount === 0 ? -1 : 0);
  return unit && `${amount / unit[1]}${unit[0]}`;
}
