/**
 * Delivers removals to a listener, outside any lock, and errors to `onError`. A thread with no
 * listener posts its removals as notices, for the thread elected to hear them.
 */
import { performance } from 'node:perf_hooks';
import type { KeyCodec, ValueCodec } from '../../codec/types.js';
import { outsideLoaders } from '../../loading/context.js';
import { isThenable } from '../../loading/trace.js';
import { Counter } from '../../memory/roster.js';
import { Cause, type Removal } from '../../store/removal.js';
import type { Store } from '../../store/store.js';
import { brief, reasonOf } from '../../support/brief.js';
import type { ThreadOptions } from '../options.js';
import type { Backlog } from './backlog.js';
import type { RemovalCause } from './removals.js';
import type { RemovalListener } from '../types.js';
import { WeakKeys, WeakValues } from '../weak.js';

const WARNING_GAP_MS = 10_000;
const CAUSE_NAMES = Object.fromEntries(
  Object.entries(Cause).map(([name, cause]) => [cause, name]),
) as Record<Cause, RemovalCause>;

export class Notifier<K, V> {
  private nextWarningAtMs = 0;
  private unreportedErrors = 0;

  constructor(
    private readonly store: Store,
    private readonly backlog: Backlog,
    private readonly keys: KeyCodec<K>,
    private readonly values: ValueCodec<V>,
    private readonly listener: RemovalListener<K, V> | undefined,
    private readonly onError: ThreadOptions<K, V>['onError'],
  ) {}

  /** Delivers the removals that this thread has caused. */
  flush(): void {
    const { store } = this;
    // Posting notices may evict for room.
    while (store.removals.length > 0) {
      // A listener that uses the cache starts a list of its own.
      const { removals } = store;
      store.removals = [];
      if (this.isWeak) for (const removal of removals) this.blameCollector(removal);
      if (this.listener) outsideLoaders(() => removals.forEach(this.notify, this));
      else if (store.roster.hasHadListener()) this.forward(removals);
      if (this.values instanceof WeakValues)
        for (const { value } of removals) this.values.forget(value);
    }
  }

  /** Delivers up to `most` of the removals that other threads have posted. */
  deliverNotices(most: number): void {
    outsideLoaders(() => this.backlog.deliver(most, (removal) => this.notify(removal)));
  }

  reportError(error: unknown, key: K | undefined): void {
    if (!this.onError) return this.warn(error, key, 'Use onError() to handle such errors');
    const warn = (failure: unknown): void =>
      this.warn(error, key, `onError() was told, and failed too: ${reasonOf(failure)}`);
    try {
      const result: unknown = outsideLoaders(() => this.onError?.(error, key));
      if (isThenable(result)) result.then(undefined, warn);
    } catch (failure) {
      warn(failure);
    }
  }

  private get isWeak(): boolean {
    return this.keys instanceof WeakKeys || this.values instanceof WeakValues;
  }

  /** An entry that was collected unnoticed leaves as `COLLECTED`, whatever removes it. */
  private blameCollector(removal: Removal): void {
    const { keys, values } = this;
    const isCollected =
      (keys instanceof WeakKeys && keys.decode(removal.key) === undefined) ||
      (values instanceof WeakValues && values.decode(removal.value) === undefined);
    if (!isCollected) return;
    if (removal.cause < Cause.EXPIRED) this.store.roster.count(Counter.EVICTIONS, 1);
    removal.cause = Cause.COLLECTED;
  }

  private notify({ key: keyPacket, value: valuePacket, cause }: Removal): void {
    let key: K | undefined;
    try {
      key = this.keys.decode(keyPacket);
      const value = this.values.decode(valuePacket);
      const wasEvicted = cause >= Cause.EXPIRED;
      const result = this.listener?.({ key, value, cause: CAUSE_NAMES[cause], wasEvicted });
      if (isThenable(result)) result.then(undefined, (error) => this.reportError(error, key));
    } catch (error) {
      this.reportError(error, key);
    }
  }

  private forward(removals: Removal[]): void {
    try {
      this.backlog.post(removals);
    } catch (error) {
      this.reportError(error, undefined);
    }
  }

  private warn(error: unknown, key: K | undefined, advice: string): void {
    const nowMs = performance.now();
    if (nowMs < this.nextWarningAtMs) return void this.unreportedErrors++;
    this.nextWarningAtMs = nowMs + WARNING_GAP_MS;
    const reason = reasonOf(error);
    const forKey = key === undefined ? '' : ` for key ${brief(key)}`;
    const skipped = this.unreportedErrors
      ? ` (and ${this.unreportedErrors} since the last warning)`
      : '';
    this.unreportedErrors = 0;
    process.emitWarning(
      `A cache's background work, such as a reload or a listener, failed${forKey}: ${reason}${skipped}. ${advice}.`,
      { type: 'threadcache', detail: error instanceof Error ? error.stack : undefined },
    );
  }
}
