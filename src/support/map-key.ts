/** V8 hashes a longer string by its length alone, so a `Map` compares such keys one by one. */
export const LONGEST_HASHED_STRING = 16_383;

/**
 * What to key a `Map` by in place of longer data, such as an encoded key. It starts with a character
 * beyond Latin-1, so it equals no such key. Loading `node:crypto` takes time, so it waits until now.
 */
export function digestOf(data: string | Uint8Array): string {
  const hash = process.getBuiltinModule('node:crypto').createHash('sha256');
  return `\u0100${hash.update(data).digest('base64')}`;
}
