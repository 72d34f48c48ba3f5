/**
 * Delivers removals to a listener, outside any lock, and errors to `onError`. A thread with no
 * listener posts its removals as notices, for the thread elected to hear them.
 *
 *   word 0     1          then the key and the value, each padded to 8 bytes
 *   KEY_BYTES  VALUE_TAG  (the packet's tag is the cause)
 */
import { performance } from 'node:perf_hooks';
import type { KeyCodec, ValueCodec } from '../../codec/types.js';
import { LoaderCall } from '../../loading/context.js';
import { isThenable } from '../../loading/trace.js';
import { Counter, Role } from '../../memory/roster.js';
import { Cause, type Removal } from '../../store/removal.js';
import type { Store } from '../../store/store.js';
import { brief, reasonOf } from '../../support/brief.js';
import { alignBytes, Packet } from '../../support/packet.js';
import type { ThreadOptions } from '../options.js';
import type { RemovalCause } from './removals.js';
import type { RemovalListener } from '../types.js';
import { WeakKeys, WeakValues } from '../weak.js';

const NOTICE_HEADER_BYTES = 8;
const WARNING_GAP_MS = 10_000;
const CAUSE_NAMES = Object.fromEntries(
  Object.entries(Cause).map(([name, cause]) => [cause, name]),
) as Record<Cause, RemovalCause>;

export class Notifier<K, V> {
  private nextWarningAtMs = 0;
  private unreportedErrors = 0;

  constructor(
    private readonly store: Store,
    private readonly keys: KeyCodec<K>,
    private readonly values: ValueCodec<V>,
    private readonly listener: RemovalListener<K, V> | undefined,
    private readonly onError: ThreadOptions<K, V>['onError'],
  ) {}

  /** Delivers the removals that this thread has caused. */
  flush(): void {
    const { store } = this;
    if (store.removals.length === 0) return;
    // A listener that uses the cache starts a list of its own.
    const { removals } = store;
    store.removals = [];
    if (this.isWeak) for (const removal of removals) this.blameCollector(removal);
    if (this.listener) LoaderCall.outside(() => removals.forEach(this.notify, this));
    else if (store.members.hasHadListener()) this.forward(removals);
    if (this.values instanceof WeakValues)
      for (const { value } of removals) this.values.forget(value);
  }

  /** Delivers up to `most` of the removals that other threads have posted. */
  deliverNotices(most: number): void {
    for (let count = 0; count < most; count++) {
      const removal = this.store.notices.take(fromNotice);
      if (!removal) return;
      this.notify(removal);
    }
  }

  /** Passes on notices whose listener has gone to the next one, or drops them if there is none. */
  sweepNotices(): void {
    const { notices, members } = this.store;
    if (notices.size() === 0) return;
    const target = members.elect(Role.LISTENER);
    if (target !== 0) members.bellOf(target).ring();
    else while (notices.take(() => true));
  }

  reportError(error: unknown, key: K | undefined): void {
    if (!this.onError) return this.warn(error, key, 'Use onError() to handle such errors');
    const warn = (failure: unknown): void =>
      this.warn(error, key, `onError() was told, and failed too: ${reasonOf(failure)}`);
    try {
      const result: unknown = LoaderCall.outside(() => this.onError?.(error, key));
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
    if (removal.cause < Cause.EXPIRED) this.store.members.count(Counter.EVICTIONS, 1);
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
    const { members, notices } = this.store;
    const target = members.elect(Role.LISTENER);
    if (target === 0) return;
    try {
      for (const removal of removals) notices.post(toNotice(removal));
    } catch (error) {
      this.reportError(error, undefined);
    }
    members.bellOf(target).ring();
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

function toNotice({ key, value, cause }: Removal): Packet {
  const valueOffset = NOTICE_HEADER_BYTES + alignBytes(key.length);
  const notice = Packet.allocate(valueOffset + value.length, cause);
  const { slab, start } = notice;
  slab.words.set([key.length, value.tag], start >> 2);
  slab.bytes.set(key.view(), start + NOTICE_HEADER_BYTES);
  slab.bytes.set(value.view(), start + valueOffset);
  return notice;
}

function fromNotice({ slab, start, length, tag }: Packet): Removal {
  const [keyBytes, valueTag] = slab.words.subarray(start >> 2, (start >> 2) + 2);
  const valueOffset = NOTICE_HEADER_BYTES + alignBytes(keyBytes);
  return {
    key: new Packet(slab, start + NOTICE_HEADER_BYTES, keyBytes, 0),
    value: new Packet(slab, start + valueOffset, length - valueOffset, valueTag),
    cause: tag as Cause,
  };
}
