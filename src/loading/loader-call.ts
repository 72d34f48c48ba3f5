/** Calls the loader for claims that this thread has started, and settles them with what it gives. */
import { clearTimeout } from 'node:timers';
import { encodeError } from '../codec/errors.js';
import { LoadTally } from '../memory/roster.js';
import type { Draft } from '../store/records.js';
import type { TagList } from '../store/tags/tag-list.js';
import { monotonicMs } from '../support/clock.js';
import { backgroundTimeout } from '../support/no-context.js';
import { type LoadResult, Outcome } from './claims/claim-records.js';
import { NOT_SETTLED } from './claims/claim-table.js';
import { storeExtraResult } from './claims/extra-results.js';
import { contextOf, LoaderScope, type ResultNote } from './context.js';
import { noLoader, notPairs, noValue, timedOut } from './errors.js';
import type { Load } from './load.js';
import { nextLoadId } from './load-index.js';
import type { LoadingParts } from './parts.js';
import { poolThread } from './pool/pool-thread.js';
import { type LocatedKey, USUAL_TERMS } from './terms.js';
import { isThenable, isTraced, traced } from './trace.js';
import { linkLoads } from './waiting/waits.js';

const NO_NOTE: ResultNote = {};
const OUT_OF_MEMORY: LoadResult = { outcome: Outcome.OUT_OF_MEMORY };

/** What `loadAll` returned, by encoded key. */
type Pairs<K, V> = Map<string, [key: LocatedKey<K>, value: V | undefined]>;

/** One call of the loader, for one load or, with `loadAll`, for several. */
export class LoaderCall<K, V> extends LoaderScope {
  private readonly tally = new LoadTally();
  /** By the ticker. */
  private startedAtMs = 0;
  private timer: NodeJS.Timeout | undefined;
  /** For `loadAll`: each segment's count of writes at the start, and its node in the wait graph. */
  private writeCounts: number[] | undefined;
  private bulkNode: { id: number; unlink(): void } | undefined;
  /** Where the tag log was finished up to at the start. */
  private tagsSeen = 0;
  /** `resultNotes`, merged by encoded key. */
  private notes: Map<string, ResultNote> | undefined;
  /** For a batch: one load for each key, and those loads that may still have a caller here. */
  private distinct: Load<K, V>[] | undefined;
  private attended: Load<K, V>[] | undefined;

  constructor(
    private readonly parts: LoadingParts<K, V>,
    private readonly loads: readonly Load<K, V>[],
    private readonly isBulk: boolean,
  ) {
    super();
    if (!isBulk || !parts.shared.batch) return;
    // A key that was invalidated and asked for again has two loads.
    this.distinct = [...new Map(loads.map((load) => [load.key.packet.text(), load])).values()];
    if (!poolThread.isPoolThread) this.attended = [...loads];
  }

  /**
   * A synchronous loader's loads have ended when this returns. `nowMs` is given for a load that has
   * only just been asked for.
   */
  start(deadlineMs: number, nowMs?: number): void {
    const { clock, keys } = this.parts;
    let result: unknown;
    try {
      if (nowMs === undefined) for (const load of this.loads) load.key = keys.restore(load.key);
      this.startedAtMs = nowMs ?? clock.now();
      this.tagsSeen = this.parts.store.tagLog.finished();
      result = this.invoke();
      if (isThenable(result)) {
        Promise.resolve(result).then(
          (value) => this.conclude(value, undefined),
          (error: unknown) => this.conclude(undefined, { error }),
        );
        if (deadlineMs !== Infinity) this.timeOutAt(deadlineMs);
        return this.publishIfUnattended();
      }
    } catch (error) {
      return this.conclude(undefined, { error });
    }
    this.conclude(result, undefined);
  }

  /** From now on its result is ignored. */
  discard(): void {
    this.isOver = true;
    if (this.timer) clearTimeout(this.timer);
    this.bulkNode?.unlink();
    this.bulkNode = undefined;
  }

  /** A thread with no caller of its own in a batch may be parked. Others then run their keys again. */
  publishIfUnattended(): void {
    const { attended } = this;
    while (attended?.at(-1)?.hasCaller === false) attended.pop();
    if (attended?.length !== 0) return;
    this.attended = undefined;
    for (const load of this.loads) load.table.setCallerless(load, !load.hasCaller);
  }

  /** A bulk load gets a node of its own, which each of its claims waits for. */
  override node(): number {
    if (!this.isBulk) return this.loads[0].id;
    if (!this.bulkNode) {
      const id = nextLoadId();
      const claims = this.loads.map((load) => load.id);
      this.bulkNode = { id, unlink: linkLoads(this.parts.store.threads, claims, id) };
    }
    return this.bulkNode.id;
  }

  override isReload(index: number): boolean {
    return (this.distinct ?? this.loads)[index].isReload;
  }

  private invoke(): unknown {
    const { loader, settings, reads } = this.parts;
    const { key, terms, isReload } = this.loads[0];
    if (!loader && !terms.load) throw noLoader(key.key);
    const old = isReload && !this.isBulk && !terms.load ? reads.find(key)?.value : undefined;
    const call = (): unknown => this.callLoader(old);
    if (!isTraced()) return this.enter(call);
    const isTracedAsReload = terms.load ? isReload : old !== undefined;
    const kind = this.isBulk ? 'loadAll' : isTracedAsReload ? 'reload' : 'load';
    return traced({ cache: settings.name, kind, keys: this.keys() }, () => this.enter(call));
  }

  private callLoader(old: V | undefined): unknown {
    const { loader, store } = this.parts;
    const context = contextOf(this);
    const { key } = this.loads[0].key;
    const { load } = this.loads[0].terms;
    if (load) return load(key, context);
    if (this.isBulk) {
      this.writeCounts = store.segments.map((segment) => segment.writeCount());
      return loader?.loadAll?.(this.keys(), context);
    }
    if (old !== undefined && loader?.reload) return loader.reload(key, old, context);
    return loader?.load(key, context);
  }

  private keys(): K[] {
    return (this.distinct ?? this.loads).map((load) => load.key.key);
  }

  /** Ends the loads with what the loader gave, or with a failure. Only the first conclusion counts. */
  private conclude(value: unknown, failure?: { error: unknown; result?: LoadResult }): void {
    if (this.isOver) return;
    this.discard();
    const { store, notifier } = this.parts;
    const { isPoolThread } = poolThread;
    if (isPoolThread) store.roster.countUnreported(1);
    try {
      if (failure) this.rejectAll(failure.error, failure.result);
      else if (this.isBulk) this.acceptAll(this.indexPairs(value));
      else this.acceptOne(this.loads[0], value as V | undefined);
    } catch (error) {
      // Whatever went wrong, no claim may stay open.
      this.rejectAll(error);
    }
    notifier.flush();
    if (isPoolThread) store.roster.countUnreported(-1);
  }

  private acceptOne(load: Load<K, V>, value: V | undefined): void {
    if (value === undefined) throw noValue(load.key.key, false);
    const draft = this.ownedDraft(load.key, value, load);
    this.tally.isSuccess = true;
    this.tally.elapsedMs = draft.loadMs = draft.nowMs - this.startedAtMs;
    this.accept(load, draft, value);
  }

  /** Every value is checked before any claim is settled, since the first counts the whole call. */
  private acceptAll(pairs: Pairs<K, V>): void {
    const { tally } = this;
    tally.elapsedMs = this.parts.clock.now() - this.startedAtMs;
    tally.isSuccess = true;
    const extras = new Map(pairs);
    const endings = this.loads.map((load): (() => void) => {
      poolThread.noteProgress?.();
      const name = load.key.packet.text();
      const pair = pairs.get(name);
      extras.delete(name);
      try {
        const value = pair?.[1];
        if (value === undefined) throw noValue(load.key.key, true);
        const draft = this.ownedDraft(load.key, value, load);
        draft.loadMs = tally.elapsedMs / this.loads.length;
        return () => this.accept(load, draft, value);
      } catch (error) {
        // As in Guava, a key left out fails its callers but not the call.
        if (pair) tally.isSuccess = false;
        return () => this.reject(load, error);
      }
    });
    // First, so that they are there when a waiter on another thread wakes.
    for (const [key, value] of extras.values())
      if (value !== undefined) this.storeExtra(key, value);
    for (const end of endings) {
      poolThread.noteProgress?.();
      end();
    }
  }

  private indexPairs(result: unknown): Pairs<K, V> {
    const isIterable = typeof result === 'object' && result !== null && Symbol.iterator in result;
    if (!isIterable) throw notPairs(result);
    const pairs: Pairs<K, V> = new Map();
    for (const pair of result as Iterable<unknown>) {
      poolThread.noteProgress?.();
      if (!Array.isArray(pair) || pair.length !== 2) throw notPairs(result);
      const key = this.parts.keys.locate(pair[0] as K);
      pairs.set(key.packet.text(), [key, pair[1] as V | undefined]);
    }
    return pairs;
  }

  /** The entry for a loaded value. Its packets are owned, since callers decode it later. */
  private ownedDraft(key: LocatedKey<K>, value: V, load?: Load<K, V>): Draft {
    const { tags, endMs } =
      (this.resultNotes && this.notesByKey().get(key.packet.text())) ?? NO_NOTE;
    const asked = load?.terms ?? USUAL_TERMS;
    const terms = tags ? { ...asked, tags } : asked;
    const draft = this.parts.writes.draft(key.key, key, value, terms, this.keptTags(key, load));
    draft.value = draft.value.copy();
    if (endMs === undefined) return draft;
    const leftMs = Math.max(0, endMs - monotonicMs());
    draft.deadlineMs = Math.min(draft.deadlineMs, draft.nowMs + leftMs);
    return draft;
  }

  /** A result of `loadAll` that no load asked for renews the key's entry, as a reload would. */
  private keptTags(key: LocatedKey<K>, load: Load<K, V> | undefined): string[] | undefined {
    if (!load) return this.parts.writes.tagsOfEntry(key);
    return load.isReload ? load.table.keptTags(load) : undefined;
  }

  private notesByKey(): Map<string, ResultNote> {
    if (this.notes) return this.notes;
    const notes = new Map<string, ResultNote>();
    for (const [key, note] of this.resultNotes ?? []) {
      const name = this.parts.keys.locate(key as K).packet.text();
      const earlier = notes.get(name) ?? NO_NOTE;
      const endMs = Math.min(note.endMs ?? Infinity, earlier.endMs ?? Infinity);
      notes.set(name, { tags: note.tags ?? earlier.tags, endMs });
    }
    return (this.notes = notes);
  }

  private accept(load: Load<K, V>, draft: Draft, original: V): void {
    const admitted = this.parts.backlog.admits('load') ? draft : undefined;
    if (load.ending) return;
    const packet = draft.value;
    const result: LoadResult = { outcome: Outcome.VALUE, payload: packet };
    try {
      const row = this.settle(load, result, admitted, undefined, draft.tags);
      if (row > 0) this.noteStored(draft);
    } catch (error) {
      if (!this.parts.store.isSoftRefusal(error)) throw error;
      this.settle(load, OUT_OF_MEMORY);
    }
    load.end({ packet, original, outdatedAt: result.outdatedAt });
  }

  /** Stores a result of `loadAll` that no load asked for. */
  private storeExtra(key: LocatedKey<K>, value: V): void {
    const { store, shared, notifier, backlog } = this.parts;
    if (!backlog.admits('load')) return;
    poolThread.noteProgress?.();
    const table = shared.tableFor(key.hash);
    const writeCount = this.writeCounts?.[table.segment.index];
    const start = { writeCount, startedAtMs: this.startedAtMs, tagsSeen: this.tagsSeen };
    try {
      const draft = this.ownedDraft(key, value);
      const storeIt = (): number => storeExtraResult(table, store.tagLog, draft, start);
      if (store.withRoom(table.segment, storeIt) > 0) this.noteStored(draft);
    } catch (error) {
      notifier.reportError(error, key.key);
    }
  }

  private noteStored({ hash, nowMs }: Draft): void {
    const { store } = this.parts;
    store.ownWrites++;
    store.enforceLimits(nowMs, store.segmentFor(hash));
  }

  private rejectAll(error: unknown, result = this.resultFor(error)): void {
    const { tally, parts } = this;
    tally.isSuccess = false;
    try {
      if (parts.store.roster.recordsStats) tally.elapsedMs = parts.clock.now() - this.startedAtMs;
    } catch {
      // A broken ticker must not keep the claims open.
    }
    for (const load of this.loads) {
      if (this.isBulk) poolThread.noteProgress?.();
      // A timeout names a key, and the callers of a batch are strangers to each other's.
      const namesOtherKey = result.outcome === Outcome.TIMED_OUT && load !== this.loads[0];
      const own = namesOtherKey ? timedOut(load.key.key, parts.settings.timeoutMs) : error;
      this.reject(load, own, result);
    }
  }

  private reject(load: Load<K, V>, error: unknown, result = this.resultFor(error)): void {
    if (load.ending) return;
    // The object that asked for a reload may have been closed since, and cannot report it.
    if (load.isReload) load.reportsFailure ||= load.table.isUnheld(load);
    try {
      this.settle(load, result, undefined, load.backsOff ? this.parts.clock.now() : undefined);
    } catch {
      this.settle(load, OUT_OF_MEMORY);
    }
    load.end({ error });
  }

  private resultFor(error: unknown): LoadResult {
    return { outcome: Outcome.ERROR, payload: encodeError(error, this.parts.classes) };
  }

  /** A load that has lost a race ends here, with the winner's result. */
  private settle(
    load: Load<K, V>,
    result: LoadResult,
    draft?: Draft,
    failedAtMs?: number,
    tags?: TagList,
  ): number {
    const { store } = this.parts;
    const { table } = load;
    const settlement = { draft, failedAtMs, tally: this.tally, tags, tagsSeen: this.tagsSeen };
    const row = store.withRoom(table.segment, () =>
      table.settle(load, store.threads.token, result, settlement),
    );
    if (row === NOT_SETTLED) load.advance();
    return row;
  }

  private timeOutAt(deadlineMs: number): void {
    if (this.isOver) return;
    const check = (): void => {
      if (monotonicMs() < deadlineMs) return this.timeOutAt(deadlineMs);
      const error = timedOut(this.loads[0].key.key, this.parts.settings.timeoutMs);
      this.conclude(undefined, { error, result: { outcome: Outcome.TIMED_OUT } });
      this.abort(error);
    };
    this.timer = backgroundTimeout(check, Math.max(1, Math.ceil(deadlineMs - monotonicMs())));
  }
}
