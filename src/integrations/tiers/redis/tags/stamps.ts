/**
 * An entry's `stamp` is the id of its write, followed by its tags as JSON if it has any. Every release
 * replaces the stamp as it writes, so one that knows no tags leaves none behind.
 */

import { MOST_TAGS_PER_ENTRY } from '../../../../cache/tags/check-tags.js';
import { parseTags } from '../../format.js';
import { NO_TAGS, type CheckedTags } from '../../remote-store.js';

const ID_LENGTH = 16;

export interface Stamp {
  id: string;
  tags: CheckedTags;
}

export function encodeStamp({ id, tags }: Stamp): string {
  return tags.length === 0 ? id : id + JSON.stringify(tags);
}

/** Takes a reply, which may be nil. Gives `undefined` for tags that cannot be read. */
export function decodeStamp(reply: unknown): Stamp | undefined {
  const text = String(reply ?? '');
  if (text[ID_LENGTH] !== '[') return { id: text, tags: NO_TAGS };
  const tags = parseTags(text.slice(ID_LENGTH));
  if (!tags || tags.length > MOST_TAGS_PER_ENTRY) return undefined;
  return { id: text.slice(0, ID_LENGTH), tags };
}
