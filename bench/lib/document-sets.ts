// Public JSON as people cache it, from packages that are development dependencies.

import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const MEDIA_TYPES_PER_DICTIONARY = 40;

export interface DocumentSet {
  name: string;
  load: () => object[];
}

/** A JSON file beside a package's manifest. */
function readJson<T>(packageName: string, file: string): T {
  const manifest = createRequire(import.meta.url).resolve(`${packageName}/package.json`);
  return JSON.parse(readFileSync(join(dirname(manifest), file), 'utf8')) as T;
}

function webhooks(): object[] {
  const file = 'api.github.com/index.json';
  const events = readJson<{ examples: object[] }[]>('@octokit/webhooks-examples', file);
  return events.flatMap(({ examples }) => examples);
}

/** No two of these have a property name in common. */
function mediaTypeDictionaries(): object[] {
  const entries = Object.entries(readJson<object>('mime-db', 'db.json'));
  const dictionaries = [];
  while (entries.length > 0) {
    dictionaries.push(Object.fromEntries(entries.splice(0, MEDIA_TYPES_PER_DICTIONARY)));
  }
  return dictionaries;
}

export const SETS: DocumentSet[] = [
  { name: 'GitHub webhooks', load: webhooks },
  { name: 'Countries', load: () => readJson('world-countries', 'countries.json') },
  {
    name: 'Emoji in Russian',
    load: () => readJson('emojibase-data', 'ru/data.json'),
  },
  { name: 'Dictionaries of media types', load: mediaTypeDictionaries },
];

export const CREDITS =
  'The data is from @octokit/webhooks-examples (Octokit contributors, MIT), world-countries ' +
  '(Mohammed Le Doze and contributors, ODbL), emojibase-data (Miles Johnson, from Unicode CLDR, MIT) and ' +
  `mime-db (jshttp contributors, MIT), the last in dictionaries of ${MEDIA_TYPES_PER_DICTIONARY} types.`;
