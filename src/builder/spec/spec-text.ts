/**
 * Between the text of a spec and options. People keep specs in configuration files, so what is
 * accepted may grow, but never shrink or change its meaning.
 */

import type { CacheOptions } from '../../cache/options.js';
import type { PlainOptions } from '../../sharing/settings.js';
import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { PLAIN_OPTIONS, type PlainField, withPlainOption } from '../option-rules.js';
import { splitItems } from './spec-items.js';
import { readValue, refuseCommaInNumber, writeValue } from './spec-values.js';

const FIELDS = Object.keys(PLAIN_OPTIONS) as PlainField[];

const FIELDS_BY_KEY = new Map<string, PlainField>([
  ...FIELDS.map((field) => [PLAIN_OPTIONS[field].name.toLowerCase(), field] as const),
  ['refreshinterval', 'refreshAfterWriteMs'],
]);

/** Keys that only qualify another key. */
const QUALIFIERS = [
  ['eagerRefresh', 'refreshAfterWriteMs'],
  ['poolThreads', 'poolModuleUrl'],
  ['staleIfErrorTimeoutMs', 'staleIfErrorMs'],
  ['batchMaxSize', 'batchLoads'],
  ['batchMaxDelayMs', 'batchLoads'],
  ['sharedReplace', 'sharedName'],
  ['poolMaxQueue', 'poolModuleUrl'],
] as const;

/** What reading UTF-16 or a legacy code page as UTF-8 leaves behind. */
const MISDECODED = /[\0\ufffd]/;

/** The options that `text` sets. Throws `INVALID_SPEC`, quoting the item at fault. */
export function parseSpec(text: string): PlainOptions {
  let options: CacheOptions<unknown, unknown> = { plain: {}, thread: {} };
  const seen = new Map<PlainField, string>();
  const items = splitItems(text, takesText);
  items.forEach((parts, index) => {
    const item = parts.join('=');
    const field = fieldOf(parts, item);
    const { name, kind } = PLAIN_OPTIONS[field];
    try {
      if (kind !== 'text') refuseCommaInNumber(uncutValue(items, index));
      const value = readValue(kind, parts[1]);
      if (value !== false) options = withPlainOption(options, field, value);
      if (seen.has(field)) throw new SyntaxError(`${name} is already set. Set each option once.`);
    } catch (cause) {
      throw invalidItem(item, (cause as Error).message, { cause });
    }
    seen.set(field, item);
  });
  const { plain } = options;
  for (const [qualifier, field] of QUALIFIERS) {
    if (!(qualifier in plain) || field in plain) continue;
    // A flag that is set to false takes its details with it.
    if (seen.has(field)) delete plain[qualifier];
    else
      throw invalidItem(seen.get(qualifier)!, `It needs ${PLAIN_OPTIONS[field].name} beside it.`);
  }
  return plain;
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

/** An item's value, with the rest of a number that commas cut off. No key starts with a digit. */
function uncutValue(items: string[][], index: number): string {
  let value = items[index][1] ?? '';
  while (/^\d/.test(items[++index]?.[0] ?? '')) value += `,${items[index][0]}`;
  return value;
}

function takesText(key: string): boolean {
  const field = FIELDS_BY_KEY.get(key.toLowerCase());
  return field !== undefined && PLAIN_OPTIONS[field].kind === 'text';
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
  if (kind !== 'flag' && !parts[1]) throw invalidItem(item, `${name} needs a value after "=".`);
  return field;
}

function invalidItem(item: string, problem: string, options?: { cause: unknown }): CacheError {
  return new CacheError(
    'INVALID_SPEC',
    `Cannot read ${brief(item)} in the spec. ${problem}`,
    options,
  );
}
