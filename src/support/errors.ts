/** What went wrong, for programs to branch on. `docs/errors-and-limits.md` gives each remedy. */
export type CacheErrorCode =
  | 'CLOSED'
  | 'CONFIG_MISMATCH'
  | 'INVALID_KEY'
  | 'INVALID_OPTION'
  | 'INVALID_SNAPSHOT'
  | 'INVALID_SPEC'
  | 'INVALID_VALUE'
  | 'LIMIT_EXCEEDED'
  | 'LOADER_DIED'
  | 'LOAD_TIMEOUT'
  | 'NO_LOADER'
  | 'NO_VALUE'
  | 'OVERLOADED'
  | 'RECURSIVE_LOAD'
  | 'TIER_UNAVAILABLE'
  | 'UNSUPPORTED'
  | 'WOULD_BLOCK';

const BRAND = Symbol.for('threadcache.CacheError');

/** Every error of the library's own. A loader's error reaches its callers unwrapped. */
export class CacheError extends Error {
  /** The kind of error. Stable across releases, unlike the message. */
  readonly code: CacheErrorCode;

  constructor(code: CacheErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }

  static {
    Object.defineProperties(this.prototype, {
      name: { value: 'CacheError', writable: true, configurable: true },
      [BRAND]: { value: true },
    });
  }

  /** Recognises the errors of every copy of the package in the process. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    if (this !== CacheError) return Function.prototype[Symbol.hasInstance].call(this, value);
    return typeof value === 'object' && value !== null && BRAND in value;
  }
}
