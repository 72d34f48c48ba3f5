/** Turns what a loader returned into what is to be stored, or the error for each key. */
import { performance } from 'node:perf_hooks';
import type { Draft } from '../store/records.js';
import type { LoaderCall } from './context.js';
import { notPairs, noValue } from './errors.js';
import type { Flight } from './flight.js';
import type { LoadHost, LocatedKey } from './host.js';

/** How one flight is to end. A draft's packets are not scratch. */
export type Verdict<V> =
  { draft: Draft; value: V } | { draft?: undefined; error: unknown; failsTheLoad: boolean };

export function isSuccess<V>(verdict: Verdict<V>): boolean {
  return verdict.draft !== undefined || !verdict.failsTheLoad;
}

type Pair<K, V> = [key: LocatedKey<K>, value: V | undefined];

export class Verdicts<K, V> {
  /** What `limitLifetime` asked for, by encoded key. */
  private readonly endsMs: Map<string, number> | undefined;

  constructor(
    private readonly host: LoadHost<K, V>,
    { lifetimeLimits }: LoaderCall,
  ) {
    if (!lifetimeLimits) return;
    this.endsMs = new Map();
    for (const [key, endMs] of lifetimeLimits) {
      const name = host.keys.encode(key as K).text();
      this.endsMs.set(name, Math.min(endMs, this.endsMs.get(name) ?? Infinity));
    }
  }

  /** For the result of `load` or `reload`. */
  ofOne({ key, plan }: Flight<K, V>, value: V | undefined, isBulk = false): Verdict<V> {
    try {
      if (value === undefined) throw noValue(key.key, isBulk);
      return { draft: this.draft(key, value, plan.ttlMs), value };
    } catch (error) {
      return { error, failsTheLoad: true };
    }
  }

  /** For the result of `loadAll`: a verdict for each flight, and the pairs that none asked for. */
  ofAll(flights: readonly Flight<K, V>[], result: unknown): [Verdict<V>[], Pair<K, V>[]] {
    const pairs = this.indexPairs(result);
    const verdicts = flights.map((flight): Verdict<V> => {
      const name = flight.key.packet.text();
      const pair = pairs.get(name);
      pairs.delete(name);
      if (pair) return this.ofOne(flight, pair[1], true);
      // As in Guava, a key left out fails its callers but not the load.
      return { error: noValue(flight.key.key, true), failsTheLoad: false };
    });
    return [verdicts, [...pairs.values()]];
  }

  draft(key: LocatedKey<K>, value: V, ttlMs?: number): Draft {
    const draft = this.host.draft(key, value, ttlMs);
    draft.value = draft.value.copy();
    const endMs = this.endsMs?.get(key.packet.text());
    if (endMs === undefined) return draft;
    const leftMs = Math.max(0, endMs - performance.now());
    draft.deadlineMs = Math.min(draft.deadlineMs, draft.nowMs + leftMs);
    return draft;
  }

  private indexPairs(result: unknown): Map<string, Pair<K, V>> {
    const isIterable = typeof result === 'object' && result !== null && Symbol.iterator in result;
    if (!isIterable) throw notPairs(result);
    const pairs = new Map<string, Pair<K, V>>();
    for (const pair of result as Iterable<unknown>) {
      if (!Array.isArray(pair) || pair.length !== 2) throw notPairs(result);
      const key = this.host.locate(pair[0] as K);
      pairs.set(key.packet.text(), [key, pair[1] as V | undefined]);
    }
    return pairs;
  }
}
