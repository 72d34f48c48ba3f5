import { CacheBuilder } from 'threadcache';
import { FakeTicker } from 'threadcache/testing';
import { onTestFinished } from 'vitest';
import { audit } from '../support/audit.js';

/**
 * A cache on fake time that records its statistics, removals and errors. It is audited and closed
 * when the test ends.
 */
export function observed(configure = (builder) => builder, loader?) {
  const ticker = new FakeTicker();
  const removals = [];
  const errors = [];
  const builder = configure(
    CacheBuilder.newBuilder()
      .ticker(ticker)
      .recordStats()
      .removalListener(({ key, value, cause }) => void removals.push([key, value, cause]))
      .onError((error, key) => void errors.push([key, error.code ?? error.message])),
  );
  const cache = loader ? builder.build(loader) : builder.build();
  onTestFinished(async () => {
    try {
      audit(cache);
    } catch (error) {
      if (error.code !== 'CLOSED') throw error;
    }
    await cache.close();
  });
  return { cache, ticker, removals, errors };
}

/** A loader whose calls the test ends one by one, with `calls[i].resolve` or `reject`. */
export function manualLoader() {
  const calls = [];
  const load = (...args) =>
    new Promise((resolve, reject) => {
      calls.push({ key: args[0], args, signal: args.at(-1).signal, resolve, reject });
    });
  return { load, calls };
}

/** The code of the error that `call` throws, or else its message. */
export function codeOf(call) {
  try {
    call();
  } catch (error) {
    return error.code ?? error.message;
  }
  return 'nothing thrown';
}

export function range(length) {
  return Array.from({ length }, (_, index) => index);
}

/** Lets every promise that can settle do so. */
export function nextTurn() {
  return new Promise((resolve) => setImmediate(resolve));
}
