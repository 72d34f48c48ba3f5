/**
 * A store for undici's cache interceptor. Each response is an entry of its own, so a hit copies one
 * body however many variants a URL has:
 *
 *   [PREFIX, url, method]           its one response, or the lists of header names that they vary on
 *   [PREFIX, url, method, headers]  the response to a request with these values of those headers
 *
 * All of a URL's entries have it as their tag, which is how `delete` finds them.
 */

import { Writable } from 'node:stream';
import type { Core } from '../../cache/core.js';
import { requireCore } from '../../cache/internals.js';
import { invalidateTags } from '../../cache/tags/invalidate-tags.js';
import type { ByteSize, Cache } from '../../cache/types.js';
import { CacheError } from '../../support/errors.js';
import { parseByteSize } from '../../support/units.js';
import { requireOptions } from '../../support/validation.js';
import { isOpen } from '../is-open.js';

const PREFIX = 'threadcache:undici';
/** As in undici's own store. */
const DEFAULT_MAX_ENTRY_BYTES = 5 * 2 ** 20;
const MOST_VARY_LISTS = 8;
const STATUSES_WITHOUT_BODY = [204, 304];

// Aliases, not interfaces: a user's declaration file can spell out an alias that it cannot import.
type Headers = Record<string, string | string[]>;

type Request = {
  origin: string;
  method: string;
  path: string;
  headers?: Headers;
};

/** A response without its body. Its times are by `Date.now()`. */
type ResponseHead = {
  statusCode: number;
  statusMessage: string;
  headers: Headers;
  vary?: Record<string, string | string[] | null>;
  etag?: string;
  cacheControlDirectives?: object;
  cachedAt: number;
  staleAt: number;
  deleteAt: number;
};

type Response = ResponseHead & {
  cacheControlDirectives: object;
  body: Buffer[];
};

/** The header names that the responses of one URL and method vary on, newest first. */
interface VaryLists {
  lists: string[][];
  deleteAt: number;
}

/** What undici's `interceptors.cache({ store })` takes. */
type UndiciStore = {
  get(request: Request): Response | undefined;
  createWriteStream(request: Request, head: ResponseHead): Writable | undefined;
  delete(request: Request): void;
};

/**
 * A store for undici's cache interceptor, so that all threads share one HTTP cache.
 *
 * @param options `maxEntrySize` is the largest body that is kept, by default 5 MiB.
 * @example
 * const store = undiciStore(CacheBuilder.newBuilder().shared('http').maximumBytes('64MB').build());
 * const agent = new Agent().compose(interceptors.cache({ store }));
 */
export function undiciStore<K, V>(
  cache: Cache<K, V>,
  options?: { maxEntrySize?: ByteSize | undefined },
): UndiciStore {
  const { weakKeys, refreshAfterWriteMs } = requireCore(cache, 'undiciStore').membership.settings
    .plain;
  if (weakKeys || refreshAfterWriteMs !== undefined) {
    throw new CacheError(
      'UNSUPPORTED',
      'undiciStore makes its own keys, which weakKeys would never find again and a loader cannot refresh. Pass a cache without weakKeys or refreshAfterWrite.',
    );
  }
  requireOptions(options, ['maxEntrySize'], 'undiciStore');
  const size = options?.maxEntrySize ?? DEFAULT_MAX_ENTRY_BYTES;
  const maxBodyBytes = size === Infinity ? size : parseByteSize(size, 'maxEntrySize');
  return new CacheAsUndiciStore(cache as Cache<unknown, unknown>, maxBodyBytes);
}

class CacheAsUndiciStore implements UndiciStore {
  constructor(
    private readonly cache: Cache<unknown, unknown>,
    private readonly maxBodyBytes: number,
  ) {}

  get(request: Request): Response | undefined {
    const entry = this.entryOf(request);
    if (!entry || entry.deleteAt <= Date.now()) return undefined;
    if (!('lists' in entry)) return entry;
    for (const names of entry.lists) {
      const key = responseKey(request, names, request.headers);
      const response = this.cache.getIfPresent(key) as Response | undefined;
      if (response && response.deleteAt > Date.now()) return response;
    }
    return undefined;
  }

  /** The response is stored only when the stream is ended, which a broken one never is. */
  createWriteStream(request: Request, head: ResponseHead): Writable | undefined {
    const declaredBytes = declaredBodyBytes(request, head);
    if (declaredBytes > this.maxBodyBytes || !isOpen(this.cache)) return undefined;
    const wasDeleted = this.core().writes.invalidator.watch(tagOf(request));
    const chunks: Buffer[] = [];
    let sizeBytes = 0;
    return new Writable({
      write: (chunk: Buffer, _encoding, done): void => {
        sizeBytes += chunk.length;
        // A copy, since the same chunk goes on to the caller, who may change it.
        if (sizeBytes <= this.maxBodyBytes) chunks.push(Buffer.from(chunk));
        else chunks.length = 0;
        done();
      },
      final: (done): void => {
        const isWhole = sizeBytes >= declaredBytes && sizeBytes <= this.maxBodyBytes;
        if (isWhole) this.keep(request, head, chunks, wasDeleted);
        done();
      },
    });
  }

  delete(request: Request): void {
    invalidateTags(this.cache, [tagOf(request)]);
  }

  /**
   * A response is outdated if its URL was deleted while its body came in. The caller has it already,
   * so a failure here goes to `onError`.
   */
  private keep(
    request: Request,
    head: ResponseHead,
    chunks: Buffer[],
    wasDeleted: () => boolean,
  ): void {
    if (head.deleteAt <= Date.now() || !isOpen(this.cache) || wasDeleted()) return;
    try {
      const body = chunks.length > 1 ? [Buffer.concat(chunks)] : chunks;
      // undici notes a malformed header under a symbol, which cannot be stored.
      const directives = Object.fromEntries(Object.entries(head.cacheControlDirectives ?? {}));
      this.replace(request, { ...head, cacheControlDirectives: directives, body });
      // Another thread's `delete` may have come between the check and the write.
      if (wasDeleted()) this.delete(request);
    } catch (error) {
      this.core().reportError(error, urlKey(request));
    }
  }

  private replace(request: Request, response: Response): void {
    const names = Object.keys(response.vary ?? {}).sort();
    const entry = this.entryOf(request);
    const known = entry && 'lists' in entry ? entry : undefined;
    const others = known?.lists.filter((list) => list.join() !== names.join()) ?? [];
    // An older response that varies in another way must not answer this request any more.
    this.cache.invalidateAll(others.map((list) => responseKey(request, list, request.headers)));
    if (names.length === 0) return this.put(request, urlKey(request), response);
    this.put(request, responseKey(request, names, response.vary), response);
    // Of two threads that race here, one may lose its list, which costs only a miss.
    this.put(request, urlKey(request), {
      lists: [names, ...others].slice(0, MOST_VARY_LISTS),
      deleteAt: Math.max(response.deleteAt, known?.deleteAt ?? 0),
    });
  }

  private put(request: Request, key: unknown[], value: Response | VaryLists): void {
    const ttl = Math.max(0, value.deleteAt - Date.now());
    this.cache.put(key, value, { ttl, tags: [tagOf(request)] });
  }

  private entryOf(request: Request): Response | VaryLists | undefined {
    return this.cache.getIfPresent(urlKey(request)) as Response | VaryLists | undefined;
  }

  private core(): Core<unknown, unknown> {
    return requireCore(this.cache, 'undiciStore');
  }
}

function tagOf({ origin, path }: Request): string {
  return `${PREFIX} ${origin} ${path}`;
}

function urlKey({ origin, path, method }: Request): unknown[] {
  return [PREFIX, `${origin} ${path}`, method];
}

function responseKey(
  request: Request,
  names: string[],
  headers: ResponseHead['vary'] = {},
): unknown[] {
  const values = names.map((name) => [
    name,
    (Object.hasOwn(headers, name) ? headers[name] : null) ?? null,
  ]);
  return [...urlKey(request), values];
}

/** What `Content-Length` promises of the body, or 0. */
function declaredBodyBytes({ method }: Request, { statusCode, headers }: ResponseHead): number {
  if (method === 'HEAD' || STATUSES_WITHOUT_BODY.includes(statusCode)) return 0;
  return Number(headers?.['content-length']) || 0;
}
