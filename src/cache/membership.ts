/**
 * One thread's membership of one cache, shared by all the cache objects that the thread has open on
 * it. It does the thread's duties to the others: it runs their loads, delivers their removals, and
 * runs the timers, whenever this thread is the one elected to.
 *
 * It refers to those objects weakly, so that one that is dropped unclosed can be collected.
 */
import { clearInterval, setInterval } from 'node:timers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ShapeTable } from '../codec/types.js';
import { type Job, queuedJobs, takeJob } from '../loading/jobs.js';
import { summonPool } from '../loading/pool/launch.js';
import type { PoolOrders } from '../loading/pool/pool-thread.js';
import { Role } from '../memory/roster.js';
import { damagedHandle, Memory, type MemoryHandle } from '../memory/memory.js';
import { Store } from '../store/store.js';
import { CacheError } from '../support/errors.js';
import { MAX_TIMER_MS } from '../support/limits.js';
import { FakeClock } from '../threads/fake-clock.js';
import { threadLocal } from '../threads/thread-local.js';
import { DecodedValues } from './reads/decoded-values.js';
import { freeName, handleNamed } from '../sharing/names.js';
import type { CacheSettings } from './settings.js';
import { shapeTableIn } from '../codec/values/shape-table.js';

const MAX_MEMBERSHIPS = 10_000;
/** Work for other threads is done this much at a time, so that the event loop keeps turning. */
const DUTIES_PER_TURN = 256;
const SHORTEST_EAGER_TICK_MS = 5;
const LONGEST_EAGER_TICK_MS = 1000;

export interface Handle extends MemoryHandle {
  clock?: SharedArrayBuffer;
}

/** A cache object, as its membership sees it. */
export interface Member {
  /** `Role` bits. */
  readonly roles: number;
  serve(job: Job): unknown;
  deliverNotices(most: number): void;
  cleanUp(): void;
  refreshEagerly(): void;
  reportError(error: unknown): void;
}

/**
 * Lives as long as its member. A `WeakRef` holds its target until the event loop turns, so it refers
 * to this, which `leave` can empty. Otherwise a loop would keep every cache that it had closed.
 */
interface Link {
  member: Member | undefined;
  entry: Entry | undefined;
}

interface Entry {
  membership: Membership;
  link: WeakRef<Link>;
  /** Set for a member that others rely on, to keep it from being collected. */
  pinned?: Member;
  roles: number;
}

const memberships = threadLocal('memberships', () => new Map<string, Membership>());
const dropped = new FinalizationRegistry<Entry>((entry) => entry.membership.remove(entry));

/** The pool keeps no process alive, so its last removals have to be fetched. */
function deliverNoticesBeforeExit(): void {
  threadLocal('exit hook', () =>
    process.on('beforeExit', () => {
      for (const membership of [...memberships.values()]) membership.deliverLastNotices();
    }),
  );
}

export class Membership {
  readonly shapes: ShapeTable;
  readonly decoded: DecodedValues;
  private readonly entries = new Set<Entry>();
  private readonly linkOf = new WeakMap<Member, Link>();
  private readonly roleCounts = new Map<number, number>();
  private roles = 0;
  private handle: Handle | undefined;
  private timers: NodeJS.Timeout[] = [];
  private listening: symbol | undefined;

  private constructor(
    readonly store: Store,
    readonly settings: CacheSettings,
    readonly clock: FakeClock | undefined,
  ) {
    this.shapes = shapeTableIn(store.shapes);
    this.decoded = new DecodedValues(store.segments, !!settings.plain.frozenValues);
  }

  /** Of a new cache. */
  static create(settings: CacheSettings, clock: FakeClock | undefined): Membership {
    return new Membership(Store.create(settings), settings, clock);
  }

  /** Of the cache behind a handle: the one that this thread already has, if any. */
  static of(handle: unknown): Membership {
    const memory = Memory.open(handle);
    const known = memberships.get(memory.id);
    const settings = known?.settings ?? (JSON.parse(memory.settings) as CacheSettings);
    const { clock } = handle as Handle;
    const hasClock = clock instanceof SharedArrayBuffer && clock.byteLength === 8;
    if (settings.hasFakeTicker !== hasClock) throw damagedHandle();
    known?.store.memory.checkRegionsOf(memory);
    if (known) return known;
    const membership = new Membership(new Store(memory), settings, clock && new FakeClock(clock));
    membership.share();
    return membership;
  }

  /** Whether a cache that no other thread can reach still has duties. */
  get hasTimers(): boolean {
    return this.settings.plain.cleanUpEveryMs !== undefined || !!this.store.config.eagerRefresh;
  }

  get isShared(): boolean {
    return this.handle !== undefined;
  }

  get hasMembers(): boolean {
    return this.entries.size > 0;
  }

  /** Lets other threads reach the cache. */
  share(): Handle {
    this.handle ??= { ...this.store.share(), clock: this.clock?.buffer };
    return { ...this.handle, regions: [...this.handle.regions] };
  }

  /** Takes up the duties that `member` makes possible. May be called again, to pin it. */
  enrol(member: Member, isPinned: boolean): void {
    let entry = this.linkOf.get(member)?.entry;
    if (!entry) {
      if (this.entries.size === 0) this.begin();
      const link: Link = { member, entry: undefined };
      entry = link.entry = { membership: this, link: new WeakRef(link), roles: member.roles };
      this.entries.add(entry);
      this.linkOf.set(member, link);
      dropped.register(member, entry, entry);
      this.countRoles(entry.roles, 1);
    }
    if (isPinned) entry.pinned = member;
    if (this.store.seats && member.roles & Role.LISTENER) deliverNoticesBeforeExit();
    const hasDuties =
      this.roles & (Role.LOADER | Role.LISTENER) || (this.roles && this.store.seats);
    if (this.handle && hasDuties && !this.listening) {
      void answerBell(this.store.memory.id, (this.listening = Symbol()));
    }
  }

  /** Call when a cache object is closed, whether or not it was enrolled. */
  leave(member: Member): void {
    const link = this.linkOf.get(member);
    if (link?.entry) {
      this.remove(link.entry);
      link.member = link.entry = undefined;
    } else if (this.entries.size === 0) {
      this.store.memory.release();
    }
  }

  remove(entry: Entry): void {
    dropped.unregister(entry);
    this.entries.delete(entry);
    this.countRoles(entry.roles, -1);
    if (this.entries.size === 0) this.end();
  }

  /** For a listener that is about to go: delivers what is meant for this thread, so far. */
  deliverLastNotices(listener = this.memberWith(Role.LISTENER)): void {
    const { members, threads, notices, seats } = this.store;
    if (!listener || members.elect(Role.LISTENER) !== threads.token) return;
    if (seats) members.awaitReports();
    listener.deliverNotices(notices.size());
  }

  /** Gets queued jobs run: by the pool, or by the thread elected to load. False if there is none. */
  summonServer(isUrgent: boolean): boolean {
    const { seats, members, threads } = this.store;
    if (seats) {
      summonPool(this.store, seats, this.poolOrders(), isUrgent);
      return true;
    }
    const server = members.elect(Role.LOADER);
    if (server === threads.token && isUrgent) this.serveJobs();
    else if (server !== 0) members.bellOf(server).ring();
    return server !== 0;
  }

  private begin(): void {
    if (memberships.size >= MAX_MEMBERSHIPS) {
      throw new CacheError(
        'LIMIT_EXCEEDED',
        `This thread has ${MAX_MEMBERSHIPS} caches open that are shared or have timers, which is ` +
          'the limit. Call close() on those that are no longer needed.',
      );
    }
    memberships.set(this.store.memory.id, this);
    const { cleanUpEveryMs } = this.settings.plain;
    const { eagerRefresh, refreshAfterWriteMs = Infinity } = this.store.config;
    if (cleanUpEveryMs !== undefined) {
      this.every(cleanUpEveryMs, Role.LISTENER, (member) => member.cleanUp());
    }
    if (eagerRefresh) {
      const tickMs = Math.max(SHORTEST_EAGER_TICK_MS, refreshAfterWriteMs / 8);
      this.every(Math.min(tickMs, LONGEST_EAGER_TICK_MS), Role.LOADER, (member) =>
        member.refreshEagerly(),
      );
    }
  }

  private end(): void {
    const { memory, members, threads } = this.store;
    const name = this.settings.plain.sharedName;
    memberships.delete(memory.id);
    for (const timer of this.timers.splice(0)) clearInterval(timer);
    if (this.listening) members.bellOf(threads.token).ring();
    this.listening = undefined;
    if (name !== undefined && members.isRetired() && this.isNamed(name)) freeName(name);
    memory.release();
  }

  /** Whether `name` still means this cache, and not a later one. */
  private isNamed(name: string): boolean {
    const handle = handleNamed(name);
    return handle !== undefined && Memory.open(handle).id === this.store.memory.id;
  }

  private countRoles(roles: number, change: number): void {
    let held = 0;
    for (const role of Object.values(Role)) {
      const count = (this.roleCounts.get(role) ?? 0) + (roles & role ? change : 0);
      this.roleCounts.set(role, count);
      if (count > 0) held |= role;
    }
    if (held !== this.roles) this.store.members.setRoles((this.roles = held));
  }

  /** Runs `duty` on a timer, in one thread: one that has `role`, if any has. */
  private every(periodMs: number, role: number, duty: (member: Member) => void): void {
    const { members, threads } = this.store;
    const tick = (): void => {
      if ((members.elect(role) || members.elect(Role.OPEN)) !== threads.token) return;
      const member = this.memberWith(role) ?? this.memberWith(Role.OPEN);
      try {
        if (member) duty(member);
      } catch (error) {
        member?.reportError(error);
      }
    };
    this.timers.push(setInterval(tick, Math.min(periodMs, MAX_TIMER_MS)).unref());
  }

  private memberWith(role: number): Member | undefined {
    if (!(this.roles & role)) return undefined;
    for (const entry of this.entries) {
      const member = entry.roles & role ? entry.link.deref()?.member : undefined;
      if (member) return member;
    }
    return undefined;
  }

  /** Does this thread's duties, and returns what to wait for before doing them again. */
  answer(listening: symbol): Promise<unknown> | undefined {
    if (listening !== this.listening) return undefined;
    const bell = this.store.members.bellOf(this.store.threads.token);
    const rung = bell.read();
    return this.doDuties() ? nextTurn() : bell.wait(rung);
  }

  /** Says whether there is more to do. */
  private doDuties(): boolean {
    const { members, threads, notices, seats } = this.store;
    const isElected = (role: number): boolean => members.elect(role) === threads.token;
    const listener =
      notices.size() > 0 && isElected(Role.LISTENER) && this.memberWith(Role.LISTENER);
    if (listener) listener.deliverNotices(DUTIES_PER_TURN);
    let hasMoreJobs = false;
    if (queuedJobs(this.store) > 0) {
      if (seats) this.summonServer(false);
      else if (isElected(Role.LOADER)) hasMoreJobs = this.serveJobs();
    }
    return hasMoreJobs || (!!listener && notices.size() > 0);
  }

  /** Says whether it stopped with jobs left. */
  private serveJobs(): boolean {
    const { store } = this;
    for (let served = 0; served < DUTIES_PER_TURN; served++) {
      const member = this.memberWith(Role.LOADER);
      const mailbox = store.suspectJobs.size() > 0 ? store.suspectJobs : store.jobs;
      const job = member && takeJob(store, mailbox, this.settings.load.timeoutMs);
      if (!job) return false;
      member.serve(job);
    }
    return true;
  }

  private poolOrders(): PoolOrders {
    const { name = '', poolModuleUrl = '', timeoutMs } = this.settings.load;
    return { name, moduleUrl: poolModuleUrl, timeoutMs, handle: this.handle };
  }
}

/** It finds the membership by id, so that a pending wait keeps no closed cache's memory alive. */
async function answerBell(id: string, listening: symbol): Promise<void> {
  // The first round waits for no ring: there may be work that was meant for a thread that has gone.
  for (let ring: Promise<unknown> | undefined = Promise.resolve(); ring;) {
    await ring;
    ring = memberships.get(id)?.answer(listening);
  }
}
