import { closeSync, openSync, readSync } from 'node:fs';

/** Words that nobody can predict. To load `node:crypto` for them takes a tenth of the start-up. */
export function randomWords(count: number): Int32Array {
  const words = new Int32Array(count);
  return fillFromDevice(words)
    ? words
    : process.getBuiltinModule('node:crypto').randomFillSync(words);
}

function fillFromDevice(words: Int32Array): boolean {
  // On Windows the path is an ordinary file's, and Deno would ask for permission to read it.
  if (process.platform === 'win32' || 'deno' in process.versions) return false;
  try {
    const device = openSync(/* turbopackIgnore: true */ '/dev/urandom', 'r');
    try {
      return readSync(device, words) === words.byteLength;
    } finally {
      closeSync(device);
    }
  } catch {
    return false;
  }
}
