// Two caches of compressed files, with the same loader and limit. Every thread imports this module.

import { availableParallelism } from 'node:os';
import { brotliCompressSync } from 'node:zlib';
import { CacheBuilder } from 'threadcache';
import { readContent } from './files.js';

/** The key is a plain object, `{ path, bytes }`: keys are compared by structure. */
function compress(file) {
  return brotliCompressSync(readContent(file));
}

const builder = CacheBuilder.newBuilder().maximumBytes('64MB').recordStats();

export const caches = {
  // Each thread gets a cache of its own, and compresses on its own event loop.
  private: builder.build(compress),

  // Each thread gets the same cache. A file is compressed once, on a pool thread, whoever asks.
  shared: builder
    .shared('compressed-files')
    .loaderPool(import.meta.url, { threads: Math.min(4, availableParallelism()) })
    .build(compress),
};
