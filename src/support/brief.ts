import { inspect } from 'node:util';

const LONGEST = 80;

/** What an error says, ready to go inside a sentence. */
export function reasonOf(error: unknown): string {
  return error instanceof Error ? error.message.replace(/\.$/, '') : brief(error);
}

/** A user's key, value or argument on one short line, for an error message. */
export function brief(value: unknown): string {
  const text = inspect(value, {
    depth: 2,
    breakLength: Infinity,
    compact: true,
    maxArrayLength: 8,
    maxStringLength: LONGEST,
    customInspect: false,
  }).split('\n', 1)[0];
  return text.length > LONGEST ? `${text.slice(0, LONGEST)}...` : text;
}
