import { brief } from '../../support/brief.js';
import { CacheError } from '../../support/errors.js';
import { formatSpec, parseSpec, specToJson } from './spec-text.js';

/**
 * A builder's plain options as text, for a configuration file or an environment variable:
 * `'maximumSize=1000,expireAfterWrite=30m,recordStats'`. Give it to `CacheBuilder.from`.
 */
export class CacheBuilderSpec {
  private constructor(private readonly text: string) {
    Object.freeze(this);
  }

  /**
   * Reads items of the form `key` or `key=value`, separated by commas or line breaks. The keys are
   * the builder's options, and their details such as `eagerRefresh` and `loaderPoolThreads`. Throws
   * `INVALID_SPEC`.
   */
  static parse(text: string): CacheBuilderSpec {
    if (typeof text !== 'string') {
      throw new CacheError(
        'INVALID_SPEC',
        `A spec must be text, such as 'maximumSize=1000,recordStats', not ${brief(text)}. The empty text sets no options.`,
      );
    }
    return new CacheBuilderSpec(formatSpec(parseSpec(text)));
  }

  /** The spec of a cache that stores nothing. */
  static disableCaching(): CacheBuilderSpec {
    return CacheBuilderSpec.parse('maximumSize=0');
  }

  /** Text that `parse` reads back. Specs that set the same options give the same text. */
  toParsableString(): string {
    return this.text;
  }

  /** The same as `toParsableString()`. */
  toString(): string {
    return this.text;
  }

  /** The options under their keys, in milliseconds and bytes, for a log or a status page. */
  toJSON(): Record<string, number | string | boolean> {
    return specToJson(parseSpec(this.text));
  }
}
