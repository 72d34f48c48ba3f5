/** What saving and loading have in common: their arguments, and letting the event loop turn. */
import { resolve } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import type { Core } from '../../cache/core.js';
import { requireCore } from '../../cache/internals.js';
import { createPortableCodec } from '../../codec/portable/portable-codec.js';
import type { ValueCodec } from '../../codec/types.js';
import { brief } from '../../support/brief.js';
import { monotonicMs } from '../../support/clock.js';
import { CacheError } from '../../support/errors.js';
import { invalidOption, requireOptions } from '../../support/validation.js';

const SLICE_MS = 5;

/** Options of `saveSnapshot` and `loadSnapshot`. */
export interface SnapshotOptions {
  /** Any text. A file is loaded only under the one that it was saved with. Default: `''`. */
  version?: string | undefined;
}

export class SnapshotTask {
  readonly core: Core<unknown, unknown>;
  readonly path: string;
  readonly version: string;
  /** How the cache gives lifetimes, as the header has it. */
  readonly lifetime: string;
  readonly portable: ValueCodec<unknown>;
  private sliceEndsAtMs = monotonicMs() + SLICE_MS;

  constructor(
    private readonly caller: string,
    private readonly cache: unknown,
    path: unknown,
    options: SnapshotOptions | undefined,
  ) {
    const core = (this.core = requireCore(cache, caller));
    const { weakKeys, weakValues, expireAfterWriteMs } = core.membership.settings.plain;
    if (weakKeys || weakValues) {
      throw new CacheError(
        'UNSUPPORTED',
        `${caller} cannot take a cache with weak keys or values, since identity ends with the process. Use softValues() or a limit instead.`,
      );
    }
    requireOptions(options, ['version'], caller);
    const { version = '' } = options ?? {};
    if (typeof version !== 'string') {
      throw invalidOption(
        `The version of ${caller} must be text, such as '2', not ${brief(version)}.`,
      );
    }
    this.path = checkedPath(path, caller);
    this.version = version;
    this.lifetime = core.options.expireAfter ? 'expireAfter' : String(expireAfterWriteMs ?? 'none');
    this.portable = createPortableCodec(core.options);
  }

  needsPause(): boolean {
    return monotonicMs() > this.sliceEndsAtMs;
  }

  /** Waits for `work`, or else for a turn of the event loop. Throws if the cache is closed by then. */
  async pause<T>(work?: Promise<T>): Promise<T> {
    const result = await (work ?? setImmediate<T>());
    requireCore(this.cache, this.caller);
    this.sliceEndsAtMs = monotonicMs() + SLICE_MS;
    return result;
  }
}

function checkedPath(path: unknown, caller: string): string {
  if (typeof path === 'string' && path !== '' && !path.includes('\0')) {
    return path.startsWith('file://') ? fileURLToPath(path) : resolve(path);
  }
  if ((path as URL | undefined)?.protocol === 'file:') return fileURLToPath(path as URL);
  throw invalidOption(
    `${caller} takes a cache, then a file's path or file: URL, such as 'data/cache.snapshot', not ${brief(path)}.`,
  );
}
