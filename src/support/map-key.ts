/** V8 hashes a longer string by its length alone, so a `Map` compares such keys one by one. */
export const LONGEST_HASHED_STRING = 16_383;

/**
 * What to key a `Map` by in place of Latin-1 text that may be long, such as an encoded key. Short
 * text is its own key. Long text gets a digest, which starts with a character beyond Latin-1.
 */
export function mapKeyOf(text: string): string {
  return text.length > LONGEST_HASHED_STRING ? digestOf(text) : text;
}

/** The same for a long run of bytes. Loading `node:crypto` takes time, so it waits until now. */
export function digestOf(data: string | Uint8Array): string {
  const hash = process.getBuiltinModule('node:crypto').createHash('sha256');
  return `\u0100${hash.update(data).digest('base64')}`;
}
