import { brief } from '../../support/brief.js';
import { CacheError, type CacheErrorCode } from '../../support/errors.js';
import { isIterableObject } from '../../support/validation.js';

export const MOST_TAGS_PER_ENTRY = 256;

/** A copy of `tags` without repeats. `source` begins the message if they are not strings in a list. */
export function distinctTags(tags: unknown, source: () => string, code: CacheErrorCode): string[] {
  if (!isIterableObject(tags)) {
    throw new CacheError(
      code,
      `${source()} must be an array or another iterable of strings, not ${brief(tags)}. Use [tag] for one, and [] for none.`,
    );
  }
  const distinct = [...new Set(tags)];
  const odd = distinct.findIndex((tag) => typeof tag !== 'string');
  if (odd < 0) return distinct as string[];
  throw new CacheError(
    code,
    `${source()} must be strings, but one is ${brief(distinct[odd])}. Make one of it, as in \`user:\${id}\`.`,
  );
}

/** The same, for the tags of one entry. */
export function entryTags(tags: unknown, source: () => string): string[] {
  const distinct = distinctTags(tags, source, 'INVALID_OPTION');
  if (distinct.length <= MOST_TAGS_PER_ENTRY) return distinct;
  throw new CacheError(
    'LIMIT_EXCEEDED',
    `${source()} number ${distinct.length}, and an entry may have ${MOST_TAGS_PER_ENTRY}. Use fewer, each for a wider group.`,
  );
}
