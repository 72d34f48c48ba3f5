import { CacheError } from 'threadcache';
import { expect } from 'vitest';

/** Asserts that `action` throws a CacheError with `code`, whose message has each of `mentions`. */
export function expectFailure(action, code, ...mentions) {
  let error;
  try {
    action();
  } catch (thrown) {
    error = thrown;
  }
  expect(error).toBeInstanceOf(CacheError);
  expect(error.code).toBe(code);
  for (const mention of mentions) expect(error.message).toContain(mention);
}
