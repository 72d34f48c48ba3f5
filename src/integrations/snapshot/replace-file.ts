/** Replaces a file in one step, so that a write that fails or is killed leaves the old one whole. */

import { randomBytes } from 'node:crypto';
import {
  type FileHandle,
  mkdir,
  open,
  readdir,
  realpath,
  rename,
  rm,
  stat,
} from 'node:fs/promises';
import { hostname } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { ignore } from '../../support/ignore.js';
import { invalidOption } from '../../support/validation.js';

const OWNER_ONLY = 0o600;
/** After the file's own name: the host, the process, and what tells one save from another. */
const TEMPORARY_SUFFIX = /^\.(\w+)-(\d+)-[0-9a-f]{12}\.tmp$/;
/** A save writes all the time, so a file that is untouched for this long has been left. */
const ABANDONED_AFTER_MS = 10 * 60_000;

/** Has `write` fill a new file that only its owner can read, and then puts that at `path`. */
export async function replaceFile<T>(
  path: string,
  write: (file: FileHandle) => Promise<T>,
): Promise<T> {
  // A link stays a link, to the new file.
  const target = await realpath(path).catch(() => path);
  const existing = await stat(target).catch(ignore);
  if (existing && !existing.isFile()) {
    throw invalidOption(
      `${path} is a folder, a device or a pipe, which a save must not replace. Pass the path of a file.`,
    );
  }
  const folder = dirname(target);
  await mkdir(folder, { recursive: true });
  await removeAbandoned(target).catch(ignore);
  const temporary = `${target}.${hostId()}-${process.pid}-${randomBytes(6).toString('hex')}.tmp`;
  const file = await open(temporary, 'wx', OWNER_ONLY);
  try {
    const result = await write(file);
    await file.sync();
    await file.close();
    await rename(temporary, target);
    // Not every system can sync a folder.
    await syncFolder(folder).catch(ignore);
    return result;
  } catch (error) {
    await file.close().catch(ignore);
    await rm(temporary, { force: true }).catch(ignore);
    throw error;
  }
}

/** Removes what killed saves have left, or each would cost the disk one more copy. */
async function removeAbandoned(target: string): Promise<void> {
  const [folder, name] = [dirname(target), basename(target)];
  for (const other of await readdir(folder)) {
    const match = other.startsWith(name) && TEMPORARY_SUFFIX.exec(other.slice(name.length));
    if (!match) continue;
    const path = join(folder, other);
    const hasEnded = match[1] === hostId() && !isRunning(Number(match[2]));
    if (hasEnded || Date.now() - (await stat(path)).mtimeMs > ABANDONED_AFTER_MS) await rm(path);
  }
}

/** A process id means nothing on another host or container that shares the folder. */
function hostId(): string {
  return crc32(hostname()).toString(36);
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

async function syncFolder(path: string): Promise<void> {
  const folder = await open(path);
  await folder.sync().finally(() => folder.close());
}
