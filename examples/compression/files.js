// Chooses the files to serve. Brotli at its best quality takes a second or two for a megabyte, so
// the demo takes only as much of a folder as it can compress in a few seconds.

import { createHash } from 'node:crypto';
import { closeSync, openSync, opendirSync, readSync, statSync } from 'node:fs';
import { join } from 'node:path';

export const MAX_FILE_BYTES = 128 * 1024;
const MAX_TOTAL_BYTES = 768 * 1024;
const MAX_FILES = 200;
const MAX_SEARCH_MS = 2000;

export function digestOf(content) {
  return createHash('sha256').update(content).digest('hex');
}

/** The first `bytes` bytes of a file. */
export function readContent({ path, bytes }) {
  const descriptor = openSync(path);
  try {
    const content = Buffer.alloc(bytes);
    return content.subarray(0, readSync(descriptor, content));
  } finally {
    closeSync(descriptor);
  }
}

/** The folder's entries, or as many as can be read. */
function* entriesOf(folder) {
  let listing;
  try {
    listing = opendirSync(folder);
    for (let entry; (entry = listing.readSync());) yield entry;
  } catch {
    // One unreadable folder is no reason to give up on the others.
  } finally {
    listing?.closeSync();
  }
}

/** The paths under a folder, the shallowest first. Links to folders are not followed. */
function* pathsUnder(root) {
  const deadline = Date.now() + MAX_SEARCH_MS;
  const folders = [root];
  for (const folder of folders) {
    if (Date.now() > deadline) return;
    for (const entry of entriesOf(folder)) {
      if (Date.now() > deadline) return;
      if (entry.isDirectory()) folders.push(join(folder, entry.name));
      else yield join(folder, entry.name);
    }
  }
}

/** Describes a file, unless it is empty, unreadable, or something else, such as a pipe. */
function describeFile(path) {
  try {
    const stats = statSync(path);
    if (!stats.isFile() || stats.size === 0) return undefined;
    const bytes = Math.min(stats.size, MAX_FILE_BYTES);
    const digest = digestOf(readContent({ path, bytes }));
    return { path, bytes, digest, isCutShort: stats.size > bytes };
  } catch {
    return undefined;
  }
}

/** Returns `{ files, totalBytes, skipped, isPartial }`, or throws an error that says what is wrong. */
export function chooseFiles(folder) {
  const stats = statSync(folder, { throwIfNoEntry: false });
  if (!stats) throw new Error(`There is no folder ${folder}.`);
  if (!stats.isDirectory()) throw new Error(`${folder} is not a folder.`);

  const choice = { files: [], totalBytes: 0, skipped: 0, isPartial: false };
  for (const path of pathsUnder(folder)) {
    choice.isPartial = choice.files.length === MAX_FILES || choice.totalBytes >= MAX_TOTAL_BYTES;
    if (choice.isPartial) break;
    const file = describeFile(path);
    if (file) {
      choice.files.push(file);
      choice.totalBytes += file.bytes;
    } else {
      choice.skipped++;
    }
  }
  if (choice.files.length === 0) {
    throw new Error(`${folder} is empty, or has no readable file with anything in it.`);
  }
  return choice;
}
