/**
 * A plain model of a cache on one thread. It predicts every result, loader call and statistic. What
 * the cache is free to choose (when an expired entry leaves, which entry is evicted) it learns from
 * the cache afterwards, and checks that the choice was allowed.
 */
import assert from 'node:assert/strict';

export const FAILED = 'failed';
/** More than any entry of these tests takes beyond its padding. */
const MOST_OVERHEAD_BYTES = 950;

const nameOf = (key) => JSON.stringify(key);
const sum = (entries, field) => entries.reduce((total, entry) => total + entry[field], 0);

export class Model {
  now = 0;
  /** Least recently used first. */
  live = new Map();
  /** Entries that have expired and may still be there. */
  expired = new Map();
  stats = { hitCount: 0, missCount: 0, loadSuccessCount: 0, loadExceptionCount: 0 };
  /** Live entries evicted, and entries expired, whether or not they have left. */
  lost = 0;
  /** The entries of the last snapshot. */
  saved = [];
  /** Restored entries come in an order of the cache's own. */
  knowsOrder = true;

  constructor(readonly options) {}

  /** `loaded(key)` is what the loader gives during this step, or `FAILED`. */
  beginStep(elapsedMs, loaded, { isAsync, isBulk }) {
    this.now += elapsedMs;
    Object.assign(this, { loaded, isAsync, isBulk, removals: [], calls: [], written: [] });
    for (const entry of this.live.values()) this.expireIfDue(entry);
    this.before = [...this.live.values()];
  }

  peek(key) {
    return this.live.get(nameOf(key))?.value;
  }

  inspect(key) {
    const entry = this.live.get(nameOf(key));
    if (!entry) return undefined;
    const expiresIn = this.deadlineOf(entry) - this.now;
    return { age: this.now - entry.writtenAt, expiresIn, weight: entry.weight };
  }

  touch(key) {
    const entry = this.live.get(nameOf(key));
    if (!entry) return undefined;
    entry.usedAt = this.now;
    this.live.delete(entry.name);
    this.live.set(entry.name, entry);
    return entry.value;
  }

  /** `own` is given when the caller brings a load function. */
  read(key, own?) {
    const old = this.touch(key);
    if (!this.isDue(key)) return old;
    const [value] = this.load(own ? 'own' : 'reload', [key], own?.ttl, true);
    return this.isAsync || value === FAILED ? old : value;
  }

  count(value) {
    this.stats[value === undefined ? 'missCount' : 'hitCount']++;
    return value;
  }

  get(key, own?, isBatched = false) {
    const present = this.count(this.read(key, own)) ?? this.staleInBackOff(key);
    const kind = own ? 'own' : isBatched ? 'loadAll' : 'load';
    return present ?? this.orStale(key, this.load(kind, [key], own?.ttl)[0]);
  }

  getAll(keys, loadsMissing) {
    for (const key of keys) this.touch(key);
    const distinct = keys.filter(
      (key, i) => keys.findIndex((k) => nameOf(k) === nameOf(key)) === i,
    );
    const values = new Map(distinct.map((key) => [key, this.count(this.peek(key))]));
    if (loadsMissing) {
      for (const key of distinct) values.set(key, values.get(key) ?? this.staleInBackOff(key));
    }
    const missing = loadsMissing ? distinct.filter((key) => !values.get(key)) : [];
    for (const key of distinct.filter((key) => this.isDue(key))) {
      this.load('reload', [key], undefined, true);
    }
    const loaded = this.options.loadAll
      ? this.load('loadAll', missing)
      : missing.flatMap((key) => this.load('load', [key]));
    missing.forEach((key, i) => values.set(key, this.orStale(key, loaded[i])));
    return [...values.values()].includes(FAILED) ? FAILED : [...values].filter(([, v]) => v);
  }

  refresh(key) {
    this.load(this.peek(key) ? 'reload' : 'load', [key], undefined, true);
  }

  /** Writes a value, or removes the entry for `undefined`. */
  set(key, value, ttl?, keptDeadline?) {
    const { options, now } = this;
    const name = nameOf(key);
    const old = this.live.get(name);
    if (old) this.removals.push([key, old.value, value ? 'REPLACED' : 'EXPLICIT']);
    this.live.delete(name);
    this.displaceExpired(name);
    if (!value) return undefined;
    const lifetime =
      ttl ?? options.expireAfter?.(key, value) ?? options.expireAfterWrite ?? Infinity;
    const share = 1 - (options.jitter ?? 0) * Math.random();
    const deadline = keptDeadline ?? now + (lifetime > 0 ? lifetime * share : lifetime);
    const entry = {
      ...{ name, key, value, writtenAt: now, usedAt: now, deadline },
      ...{ refreshAt: now + (options.refreshAfterWrite ?? Infinity) * share, failures: 0 },
      ...{ weight: options.weigher?.(key, value) ?? 1 },
      bytes: value.padding.length + MOST_OVERHEAD_BYTES,
    };
    const isTooLarge =
      options.maximumSize === 0 ||
      (options.expireAfterWrite === 0 && !options.staleIfError && deadline <= now) ||
      entry.weight > options.maximumWeight ||
      value.padding.length > options.maximumBytes;
    if (isTooLarge) {
      this.evict(entry);
    } else {
      this.written.push(entry);
      this.live.set(name, entry);
      this.expireIfDue(entry);
    }
    return value;
  }

  /** `compute` and `merge`, whose `ttl` leaves a present entry its deadline. */
  update(key, value, ttl) {
    const kept = ttl === undefined ? undefined : this.live.get(nameOf(key))?.deadline;
    return this.set(key, value, ttl, kept);
  }

  clear() {
    for (const { key } of [...this.live.values(), ...this.expired.values()])
      this.set(key, undefined);
  }

  invalidateTags(tags) {
    for (const { key, value } of [...this.live.values(), ...this.expired.values()]) {
      if (this.options.tags?.(key, value).some((tag) => tags.includes(tag)))
        this.set(key, undefined);
    }
  }

  save() {
    this.saved = [...this.live.values()].map((entry) => ({ ...entry }));
    return this.saved.length;
  }

  /** Takes in the saved entries that the cache now `has`, checks its choice, and counts them. */
  restore(has) {
    const { options } = this;
    const wanted = this.saved.filter(
      (entry) => !this.live.has(entry.name) && this.now < this.deadlineOf(entry),
    );
    const share = 1 - (options.jitter ?? 0) * Math.random();
    for (const saved of wanted.filter(({ key }) => has(key))) {
      const refreshAt = saved.writtenAt + (options.refreshAfterWrite ?? Infinity) * share;
      const entry = { ...saved, refreshAt, failures: 0, lastDelay: undefined };
      this.expired.delete(entry.name);
      this.live.set(entry.name, entry);
      this.written.push(entry);
      this.knowsOrder = false;
    }
    for (const entry of wanted.filter(({ key }) => !has(key))) {
      const all = [...this.live.values(), ...this.expired.values(), entry];
      assert(this.expired.has(entry.name) || this.exceeds(all), 'an entry that fits is restored');
    }
    return this.written.length;
  }

  cleanUp() {
    for (const entry of this.expired.values()) {
      if (!this.isStale(entry)) this.displaceExpired(entry.name);
    }
  }

  /** Takes in the evictions of this step, and checks them and the totals. */
  endStep(cache) {
    const evicted = [...this.live.values()].filter(({ key }) => !cache.asMap().has(key));
    for (const entry of this.written) entry.bytes = cache.inspect(entry.key)?.bytes ?? entry.bytes;
    const byAge = [...this.live.values()].filter((entry) => entry.weight > 0);
    for (const entry of evicted) this.evict(entry);
    const kept = [...this.live.values()];
    const [size, { used }] = [cache.size(), cache.memoryUsage()];
    assert(!this.exceeds(kept), 'the live entries fit');
    assert(!(size > this.options.maximumSize || used > this.options.maximumBytes), 'all fits');
    assert(size >= kept.length && size <= kept.length + this.expired.size, 'size() is possible');
    if (size === kept.length) assert.equal(used, sum(kept, 'bytes'));
    if (evicted.length === 0) return;
    assert(this.exceeds([...this.before, ...this.written]), 'an eviction was needed');
    assert(
      this.options.maximumBytes || evicted.every(({ weight }) => weight > 0),
      'weight 0 stays',
    );
    if (this.isBulk) return;
    assert(
      evicted.some((entry) => this.exceeds([...kept, entry])),
      'no more was evicted than needed',
    );
    assert.equal(size, kept.length, 'expired entries leave first');
    if (this.options.isExactLru && this.knowsOrder)
      assert.deepEqual(evicted, byAge.slice(0, evicted.length));
  }

  /** Checks this step's notifications against those expected. */
  checkRemovals(notified, size) {
    const expected = new Map(this.removals.map((removal) => [removal[1].id, removal]));
    for (const [key, value, cause] of notified) {
      const expired = this.expired.get(nameOf(key));
      if (expired?.value.id === value.id) {
        assert(this.options.isBounded || !this.isStale(expired), 'a stale entry is kept');
        this.expired.delete(expired.name);
        assert.deepEqual([value, cause], [expired.value, 'EXPIRED']);
        continue;
      }
      const removal = expected.get(value.id);
      expected.delete(value.id);
      // One write of a bulk call may evict what a later one would have replaced.
      if (this.isBulk && cause === 'SIZE' && removal?.[2] === 'REPLACED') {
        removal[2] = cause;
        this.lost++;
      }
      assert.deepEqual([key, value, cause], removal);
    }
    assert.deepEqual([...expected.values()], [], 'every removal is reported');
    assert.equal(size, this.live.size + this.expired.size);
  }

  private load(kind, keys, ttl?, isReload = false) {
    if (keys.length === 0) return [];
    this.calls.push(nameOf([kind, keys, kind === 'reload' ? this.peek(keys[0]).id : null]));
    const values = keys.map((key) => this.loaded(key));
    this.stats[values[0] === FAILED ? 'loadExceptionCount' : 'loadSuccessCount']++;
    keys.forEach((key, i) => {
      const entry = this.live.get(nameOf(key));
      if (values[i] !== FAILED) this.set(key, values[i], ttl);
      else if (isReload && entry) this.backOff(entry, entry.refreshAt);
      else if (this.expired.has(nameOf(key))) this.backOff(this.expired.get(nameOf(key)), 0);
    });
    return values;
  }

  private backOff(entry, earliest) {
    const delay = Math.min(100 * 2 ** entry.failures++, 60_000);
    entry.refreshAt = Math.max(earliest, this.now + delay);
    entry.lastDelay = delay;
  }

  /** With `staleIfError`'s timeout, a miss does not load until the last failure's delay is over. */
  private staleInBackOff(key) {
    const entry = this.options.staleTimeout && this.expired.get(nameOf(key));
    const left = entry?.refreshAt - this.now;
    return left >= 0 && left <= entry.lastDelay && this.isStale(entry) ? entry.value : undefined;
  }

  private orStale(key, loaded) {
    const entry = this.expired.get(nameOf(key));
    return loaded === FAILED && entry && this.isStale(entry) ? entry.value : loaded;
  }

  private isDue(key) {
    return this.now > this.live.get(nameOf(key))?.refreshAt;
  }

  private deadlineOf({ deadline, usedAt }) {
    return Math.min(deadline, usedAt + (this.options.expireAfterAccess ?? Infinity));
  }

  private isStale(entry) {
    return this.now < this.deadlineOf(entry) + (this.options.staleIfError ?? 0);
  }

  private expireIfDue(entry) {
    if (this.now < this.deadlineOf(entry)) return;
    this.live.delete(entry.name);
    this.expired.set(entry.name, entry);
    this.lost++;
  }

  private displaceExpired(name) {
    const entry = this.expired.get(name);
    if (entry) this.removals.push([entry.key, entry.value, 'EXPIRED']);
    this.expired.delete(name);
  }

  private evict(entry) {
    this.live.delete(entry.name);
    this.removals.push([entry.key, entry.value, 'SIZE']);
    this.lost++;
  }

  private exceeds(entries) {
    const { maximumSize, maximumWeight, maximumBytes } = this.options;
    return (
      entries.length > maximumSize ||
      sum(entries, 'weight') > maximumWeight ||
      sum(entries, 'bytes') > maximumBytes
    );
  }
}
