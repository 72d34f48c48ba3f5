/**
 * The text of a spec. People keep it in configuration files, so the grammar may grow but never
 * shrink. It is Guava's, made lenient about how people type:
 *
 *   spec  = items, separated by a comma or a line break, with an optional comma at the end
 *   item  = key | key "=" value
 *   value = text without , = " or a line break | a JSON string
 */

import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { LARGEST_COUNT } from '../../support/validation.js';
import {
  type OptionKind,
  PLAIN_OPTIONS,
  type PlainField,
  withPlainOption,
} from '../option-rules.js';
import type { CacheOptions, PlainOptions } from '../../cache/options.js';

const FIELDS = Object.keys(PLAIN_OPTIONS) as PlainField[];

const FIELDS_BY_KEY = new Map<string, PlainField>([
  ...FIELDS.map((field) => [PLAIN_OPTIONS[field].name.toLowerCase(), field] as const),
  ['refreshinterval', 'refreshAfterWriteMs'],
]);

/** Keys that only qualify another key. */
const QUALIFIERS = [
  ['eagerRefresh', 'refreshAfterWriteMs'],
  ['poolThreads', 'poolModuleUrl'],
] as const;

const DURATION_UNITS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 };
const BYTE_UNITS = { TB: 2 ** 40, GB: 2 ** 30, MB: 2 ** 20, KB: 2 ** 10 };

/** A quoted string, a comma, an equals sign, white space, or a run of anything else. */
const TOKEN = /"(?:[^"\\]|\\.)*"|[,=]|[\s\x85]+|[^\s\x85,=]+/g;
const SPACE = /^[\s\x85]/;
const LINE_BREAK = /[\n\r\x85\u2028\u2029]/;
/** What reading UTF-16 or a legacy code page as UTF-8 leaves behind. */
const MISDECODED = /[\0\ufffd]/;
const DIGIT = /\p{Nd}/u;

/** The options that `text` sets. Throws `INVALID_SPEC`, quoting the item at fault. */
export function parseSpec(text: string): PlainOptions {
  let options: CacheOptions<unknown, unknown> = { plain: {}, thread: {} };
  const items = new Map<PlainField, string>();
  for (const parts of splitItems(text)) {
    const item = parts.join('=');
    const field = fieldOf(parts, item);
    try {
      options = withPlainOption(options, field, readValue(PLAIN_OPTIONS[field].kind, parts[1]));
    } catch (cause) {
      throw invalidItem(item, (cause as Error).message, { cause });
    }
    items.set(field, item);
  }
  for (const [qualifier, field] of QUALIFIERS) {
    const item = items.get(qualifier);
    if (item !== undefined && !items.has(field)) {
      throw invalidItem(item, `It needs ${PLAIN_OPTIONS[field].name} beside it.`);
    }
  }
  return options.plain;
}

/** The one text for `plain`, which `parseSpec` reads back exactly. */
export function formatSpec(plain: PlainOptions): string {
  return FIELDS.filter((field) => field in plain)
    .map((field) => {
      const { name, kind } = PLAIN_OPTIONS[field];
      return kind === 'flag' ? name : `${name}=${writeValue(kind, plain[field]!)}`;
    })
    .join(',');
}

/** `plain` under the keys of a spec. JSON has no `Infinity`, so that stays text. */
export function specToJson(plain: PlainOptions): Record<string, number | string | boolean> {
  return Object.fromEntries(
    FIELDS.filter((field) => field in plain).map((field) => [
      PLAIN_OPTIONS[field].name,
      plain[field] === Infinity ? 'Infinity' : plain[field]!,
    ]),
  );
}

/** The items of `text`, each as its trimmed parts between equals signs. */
function splitItems(text: string): string[][] {
  const items = [['']];
  let gap = '';
  for (const [token] of text.matchAll(TOKEN)) {
    if (SPACE.test(token)) {
      gap = token;
      continue;
    }
    const parts = items.at(-1)!;
    if (token === ',') items.push(['']);
    else if (token === '=') parts.push('');
    else if (parts.at(-1) === '') parts[parts.length - 1] = token;
    else if (LINE_BREAK.test(gap)) items.push([token]);
    else parts[parts.length - 1] += gap + token;
    gap = '';
  }
  if (items.at(-1)!.join('=') === '') items.pop();
  return items;
}

function fieldOf(parts: string[], item: string): PlainField {
  if (item === '') throw invalidItem(item, 'It is empty. Remove the extra comma.');
  if (parts.some((part) => !part.startsWith('"') && MISDECODED.test(part))) {
    throw invalidItem(item, 'It was decoded with the wrong encoding. Save the file as UTF-8.');
  }
  const field = FIELDS_BY_KEY.get(parts[0].toLowerCase());
  if (field === undefined) {
    const keys = FIELDS.map((known) => PLAIN_OPTIONS[known].name).join(', ');
    throw invalidItem(item, `Write key or key=value, with one of these keys: ${keys}.`);
  }
  const { name, kind } = PLAIN_OPTIONS[field];
  if (parts.length > 2) {
    throw invalidItem(item, 'It has more than one equals sign. Put a comma between items.');
  }
  if (kind === 'flag' && parts.length === 2) {
    throw invalidItem(item, `${name} takes no value. Write it alone, or leave it out.`);
  }
  if (kind !== 'flag' && !parts[1]) throw invalidItem(item, `${name} needs a value after "=".`);
  return field;
}

/** What the builder would be given for `text`. The option's own check refuses what is left as text. */
function readValue(kind: OptionKind, text = ''): unknown {
  if (kind === 'text') return text.startsWith('"') ? readQuoted(text) : text;
  if (kind === 'word' || kind === 'flag') return text.toLowerCase();
  // Java reads the digits of any script, a plus sign, and a minus sign before zero.
  const number = text.replace(/\p{Nd}/gu, toAsciiDigit).replace(/^\+(?=\d)|^-(?=0+\D*$)/, '');
  if (/^infinity$/i.test(number)) return Infinity;
  if (kind === 'duration') {
    // This is how a duration that is no whole number of seconds is written, to the last digit.
    return /^\d+(\.\d+)?(e[+-]\d+)?ms$/i.test(number) ? parseFloat(number) : number;
  }
  // Guava's counts go up to 2^63.
  return /^\d+$/.test(number) ? Math.min(Number(number), LARGEST_COUNT) : number;
}

function readQuoted(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new SyntaxError('A value in quotes must be one JSON string.', { cause });
  }
}

/** Unicode keeps each script's digits in one run, from zero to nine. */
function toAsciiDigit(digit: string): string {
  const code = digit.codePointAt(0)!;
  let zero = code;
  while (DIGIT.test(String.fromCodePoint(zero - 1))) zero--;
  return String((code - zero) % 10);
}

function writeValue(kind: OptionKind, value: number | string | true): string {
  if (typeof value === 'string') return /^[\w.:/@%-]+$/.test(value) ? value : JSON.stringify(value);
  if (value === Infinity || kind === 'count') return String(value);
  if (kind === 'bytes') return inLargestUnit(value as number, BYTE_UNITS) ?? String(value);
  return inLargestUnit(value as number, DURATION_UNITS) ?? `${value}ms`;
}

function inLargestUnit(amount: number, units: Record<string, number>): string | undefined {
  if (!Number.isSafeInteger(amount)) return undefined;
  const exact = Object.entries(units).filter(([, size]) => amount % size === 0);
  const unit = exact.at(amount === 0 ? -1 : 0);
  return unit && `${amount / unit[1]}${unit[0]}`;
}

function invalidItem(item: string, problem: string, options?: { cause: unknown }): CacheError {
  return new CacheError(
    'INVALID_SPEC',
    `Cannot read ${brief(item)} in the spec. ${problem}`,
    options,
  );
}
