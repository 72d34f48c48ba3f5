import type { FileHandle } from 'node:fs/promises';
import type { Cache } from '../../cache/types.js';
import { TapePacker } from '../../codec/portable/tape-packer.js';
import { ValueTag } from '../../codec/values/scalars.js';
import { type CopiedEntry, hottestFirst } from '../../store/bulk-copy.js';
import { decodeTags } from '../../store/tags/tag-list.js';
import { BlockWriter } from './blocks.js';
import { encodeHeader, EntryBlock, type SavedEntry } from './contents.js';
import { replaceFile } from './replace-file.js';
import { type SnapshotOptions, SnapshotTask } from './task.js';

/**
 * Writes a cache's entries to a file that only its owner can read, while the cache goes on serving.
 * A save that fails or is killed leaves the previous file whole.
 *
 * @returns how many entries were saved, and the size of the file.
 * @example
 * await saveSnapshot(thumbnails, 'data/thumbnails.snapshot', { version: '2' });
 */
export async function saveSnapshot<K, V>(
  cache: Cache<K, V>,
  path: string | URL,
  options?: SnapshotOptions,
): Promise<{ entries: number; bytes: number }> {
  const task = new SnapshotTask('saveSnapshot', cache, path, options);
  return replaceFile(task.path, (file) => write(task, file));
}

async function write(
  task: SnapshotTask,
  file: FileHandle,
): Promise<{ entries: number; bytes: number }> {
  const { core, version, lifetime } = task;
  const writer = new BlockWriter(file);
  const block = new EntryBlock();
  const packer = new TapePacker(core.membership.shapes);
  let entries = 0;
  await writer.begin();
  await task.pause(writer.write(encodeHeader({ version, savedAtMs: Date.now(), lifetime })));
  for (const entry of hottestFirst(core.store, () => core.now())) {
    if (entry) {
      block.add(toSaved(task, packer, entry));
      entries++;
    }
    if (block.isFull()) await task.pause(writer.write(block.take()));
    else if (task.needsPause()) await task.pause();
  }
  await writer.write(block.take());
  await writer.end();
  return { entries, bytes: writer.sizeBytes };
}

function toSaved(
  { core, portable }: SnapshotTask,
  packer: TapePacker,
  entry: CopiedEntry,
): SavedEntry {
  const toWallMs = Date.now() - core.now();
  let { value } = entry;
  if (value.tag === ValueTag.TAPE) {
    value = packer.pack(value) ?? portable.encode(core.values.decode(value));
  }
  return {
    key: entry.key,
    value,
    // An empty list keeps the builder's function from tagging, on loading, what a write left bare.
    tags: entry.tags ? decodeTags(entry.tags) : core.options.tags && [],
    writtenAtMs: entry.writtenAtMs + toWallMs,
    usedAtMs: entry.usedAtMs + toWallMs,
    deadlineMs: entry.deadlineMs + toWallMs,
  };
}
