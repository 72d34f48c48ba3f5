/**
 * One thread's part in one cache, common to all the cache objects that the thread has open on it.
 * While it has any, the roster lists the thread with their roles, and it does its duties.
 */
import { types } from 'node:util';
import type { MessagePort } from 'node:worker_threads';
import type { ShapeTable } from '../codec/types.js';
import { shapeTableIn } from '../codec/values/shape-table.js';
import { SharedLoads } from '../loading/claims/shared-loads.js';
import { HOSTING_ROLE } from '../loading/pool/launch.js';
import type { PoolSetup } from '../loading/pool/pool-thread.js';
import { damagedHandle, Memory, type MemoryHandle } from '../memory/memory.js';
import { Role } from '../memory/roster.js';
import { Store } from '../store/store.js';
import { CacheError } from '../support/errors.js';
import { FakeClock } from '../threads/fake-clock.js';
import { threadLocal } from '../threads/thread-local.js';
import { Duties } from './duties.js';
import { keepName, leaveName, type NameUser } from './names.js';
import { type CacheObject, OpenObjects } from './open-objects.js';
import type { CacheSettings } from './settings.js';
import type { NamedHandle } from './siblings.js';

const MAX_OPEN_CACHES = 10_000;

export interface Handle extends MemoryHandle {
  clock?: SharedArrayBuffer;
}

/** Those that have open objects, by the id of their memory. */
const memberships = threadLocal('memberships', () => new Map<string, Membership>());

export class Membership implements NameUser {
  readonly shapes: ShapeTable;
  readonly sharedLoads: SharedLoads;
  readonly duties: Duties;
  private readonly objects = new OpenObjects(() => this.afterDrop());
  private publishedRoles = 0;
  private handle: Handle | undefined;

  private constructor(
    readonly store: Store,
    readonly settings: CacheSettings,
    readonly clock: FakeClock | undefined,
  ) {
    this.shapes = shapeTableIn(store.shapes);
    this.sharedLoads = new SharedLoads(store);
    this.duties = new Duties(store, this.sharedLoads, settings, this.objects, () =>
      this.poolSetup(),
    );
  }

  /** Of a new cache. */
  static create(settings: CacheSettings, clock: FakeClock | undefined): Membership {
    const extraBytes = SharedLoads.controlBytes(settings);
    return new Membership(Store.create(settings, extraBytes), settings, clock);
  }

  /** Of the cache behind a handle: the one that this thread already has, if any. */
  static of(handle: unknown): Membership {
    const memory = Memory.open(handle);
    const known = memberships.get(memory.id);
    const settings = known?.settings ?? (JSON.parse(memory.settings) as CacheSettings);
    const { clock } = handle as Handle;
    const hasClock = types.isSharedArrayBuffer(clock) && clock.byteLength === 8;
    if (settings.hasFakeTicker !== hasClock) throw damagedHandle();
    known?.store.memory.checkRegionsOf(memory);
    if (known) return known;
    const membership = new Membership(new Store(memory), settings, clock && new FakeClock(clock));
    membership.share();
    return membership;
  }

  get isShared(): boolean {
    return this.handle !== undefined;
  }

  /** Lets other threads reach the cache. */
  share(): Handle {
    this.handle ??= { ...this.store.share(), clock: this.clock?.buffer };
    return { ...this.handle, regions: [...this.handle.regions] };
  }

  /** Takes up the duties that `object` makes possible. It may be added more than once. */
  add(object: CacheObject, origin: 'name' | 'other' = 'other'): void {
    if (this.objects.isEmpty) this.begin();
    this.objects.add(object, origin === 'name');
    this.publishRoles();
    if (this.sharedLoads.seats && object.roles & Role.LISTENER) deliverNoticesBeforeExit();
    if (this.isShared) this.duties.listen();
  }

  /** Keeps an object that others rely on from being collected. */
  pin(object: CacheObject): void {
    this.objects.pin(object);
  }

  /** Call when a cache object is closed, whether or not it was added. */
  remove(object: CacheObject): void {
    if (!this.objects.remove(object) && this.objects.isEmpty) this.store.memory.release();
  }

  /**
   * Keeps the name, and offers it on `port` if there is one. The name keeps `object` open, whether
   * or not the program keeps it.
   */
  takeName(name: string, object: CacheObject, port: MessagePort | undefined): NamedHandle {
    const { memory, roster } = this.store;
    const handle = { ...this.share(), name, id: memory.id, retirement: roster.retirement };
    this.pin(object);
    this.duties.startTimers();
    roster.supersedeOtherRealms();
    keepName(handle, port, this);
    return handle;
  }

  /** The objects go on working, but run no timers, and last only while the program keeps them. */
  onNameLost(): void {
    this.objects.unpinAll();
    this.duties.stopTimers();
  }

  private begin(): void {
    if (memberships.size >= MAX_OPEN_CACHES) {
      throw new CacheError(
        'LIMIT_EXCEEDED',
        `This thread has ${MAX_OPEN_CACHES} caches open that are shared or have timers, which is ` +
          'the limit. Call close() on those that are no longer needed.',
      );
    }
    memberships.set(this.store.memory.id, this);
    this.duties.startTimers();
  }

  private afterDrop(): void {
    this.publishRoles();
    if (!this.objects.isEmpty) return;
    const { memory, roster } = this.store;
    const { sharedName } = this.settings.plain;
    memberships.delete(memory.id);
    this.duties.stop();
    if (sharedName !== undefined) leaveName(sharedName, this, roster);
    memory.release();
  }

  private publishRoles(): void {
    const roles = this.objects.roles && this.objects.roles | HOSTING_ROLE;
    if (roles !== this.publishedRoles) this.store.roster.setRoles((this.publishedRoles = roles));
  }

  private poolSetup(): PoolSetup {
    const { name = '', poolModuleUrl = '', timeoutMs } = this.settings.load;
    return { name, moduleUrl: poolModuleUrl, timeoutMs, handle: this.handle };
  }
}

/** The pool keeps no process alive, so its last removals have to be fetched. */
function deliverNoticesBeforeExit(): void {
  threadLocal('exit hook', () =>
    process.on('beforeExit', () => {
      for (const { duties } of [...memberships.values()]) duties.deliverLastNotices();
    }),
  );
}
