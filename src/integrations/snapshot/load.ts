import { constants, type FileHandle, open } from 'node:fs/promises';
import { entryTags } from '../../cache/tags/check-tags.js';
import type { Cache } from '../../cache/types.js';
import type { LocatedKey } from '../../loading/terms.js';
import { type Restored, Restorer } from '../../store/bulk-copy.js';
import { CacheError } from '../../support/errors.js';
import { BlockReader, Damage } from './blocks.js';
import { decodeHeader, entriesIn, type Header, type SavedEntry } from './contents.js';
import { type SnapshotOptions, SnapshotTask } from './task.js';

/** After this many in a row the cache is full, and the rest of the file is only checked. */
const MOST_MISFITS = 1000;

/**
 * Fills a cache from a file of `saveSnapshot`, hottest entries first, as far as it has room. Keys
 * that are present, or are written or invalidated meanwhile, are left as they are. A missing file,
 * or one of another `version`, loads nothing.
 *
 * @returns how many entries were stored.
 * @throws `INVALID_SNAPSHOT` if the file is damaged or is no snapshot.
 * @example
 * await loadSnapshot(thumbnails, 'data/thumbnails.snapshot', { version: '2' });
 */
export async function loadSnapshot<K, V>(
  cache: Cache<K, V>,
  path: string | URL,
  options?: SnapshotOptions,
): Promise<{ entries: number }> {
  const task = new SnapshotTask('loadSnapshot', cache, path, options);
  // Before the first `await`, so that it knows of every invalidation after the call.
  const restorer = new Restorer(task.core.store);
  let file: FileHandle | undefined;
  try {
    // A pipe would otherwise not open until somebody wrote to it.
    file = await open(task.path, constants.O_RDONLY | constants.O_NONBLOCK).catch(unlessMissing);
    return { entries: file ? await read(task, restorer, file) : 0 };
  } catch (error) {
    throw error instanceof Damage ? invalidSnapshot(task.path, error) : error;
  } finally {
    restorer.close();
    await file?.close();
  }
}

async function read(task: SnapshotTask, restorer: Restorer, file: FileHandle): Promise<number> {
  const stats = await file.stat();
  if (!stats.isFile()) throw new Damage('is not a file');
  const reader = new BlockReader(file, stats.size);
  await reader.begin();
  const header = decodeHeader(await reader.read());
  if (header.version !== task.version) return 0;
  let [stored, misfits] = [0, 0];
  for (let block; (block = await task.pause(reader.read()));) {
    if (misfits >= MOST_MISFITS) continue;
    for (const entry of entriesIn(block)) {
      const restored = restore(task, restorer, header, entry);
      if (restored === 'stored') [stored, misfits] = [stored + 1, 0];
      else if (restored === 'no room' && ++misfits >= MOST_MISFITS) break;
      if (task.needsPause()) await task.pause();
    }
  }
  return stored;
}

function restore(
  task: SnapshotTask,
  restorer: Restorer,
  header: Header,
  entry: SavedEntry,
): Restored | 'expired' {
  const { core } = task;
  const { expireAfterAccessMs = Infinity } = core.store.config;
  // A wall clock that has been set back lengthens no lifetime.
  const wallMs = Math.max(Date.now(), header.savedAtMs);
  if (Math.min(entry.deadlineMs, entry.usedAtMs + expireAfterAccessMs) <= wallMs) return 'expired';
  const { key, value, tags } = decode(task, entry);
  // Under the rule that it was saved with, a lifetime may be a write's own `ttl`, and stands.
  const ttlMs = header.lifetime === task.lifetime ? Infinity : undefined;
  const draft = core.writes.draft(key.key, key, value, { ttlMs, tags });
  const { nowMs } = draft;
  const writtenAtMs = nowMs - Math.max(0, wallMs - entry.writtenAtMs);
  draft.nowMs = writtenAtMs;
  draft.deadlineMs = Math.min(
    nowMs + (entry.deadlineMs - wallMs),
    writtenAtMs + (draft.deadlineMs - nowMs),
  );
  if (draft.deadlineMs <= nowMs) return 'expired';
  const restored = restorer.restore(draft, nowMs - Math.max(0, wallMs - entry.usedAtMs));
  core.deliverRemovals();
  return restored;
}

function decode(
  { core, portable }: SnapshotTask,
  entry: SavedEntry,
): { key: LocatedKey<unknown>; value: unknown; tags: string[] | undefined } {
  try {
    const value = portable.decode(entry.value);
    if (value === undefined) throw new Error('A value decoded to undefined.');
    const key = core.locate(core.keys.decode(entry.key));
    const tags = entry.tags === undefined ? undefined : entryTags(entry.tags, () => 'Its tags');
    return { key, value, tags };
  } catch (cause) {
    throw new Damage("has an entry that this cache's classes or codec cannot read", { cause });
  }
}

function unlessMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code !== 'ENOENT') throw error;
  return undefined;
}

function invalidSnapshot(path: string, { message, cause }: Damage): CacheError {
  const remedy = cause
    ? 'Build the cache as it was when the file was saved, or pass another version to start cold.'
    : 'Check the path, or delete the file to start cold.';
  return new CacheError(
    'INVALID_SNAPSHOT',
    `${path} ${message}. ${remedy}`,
    cause ? { cause } : undefined,
  );
}
