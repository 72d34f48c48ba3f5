/**
 * The cache objects that one thread has open on one cache. They are held weakly, so that one that is
 * dropped unclosed can be collected, except for those that are pinned because others rely on them.
 */
import type { Job } from '../loading/jobs.js';
import { Role } from '../memory/roster.js';

/** What a cache object can do for other threads. */
export interface CacheObject {
  /** `Role` bits. */
  readonly roles: number;
  serve(job: Job): unknown;
  deliverNotices(most: number): void;
  cleanUp(): void;
  refreshEagerly(): void;
  reportError(error: unknown): void;
}

/**
 * A weak reference that can be cleared. A `WeakRef` holds its target until the event loop turns, so
 * a loop would keep every cache that it had closed. This one's target is a box that can be emptied.
 */
class ObjectRef {
  /** Keeps each box for as long as its object lives. */
  private static readonly boxes = new WeakMap<CacheObject, object>();
  readonly roles: number;
  private readonly box: WeakRef<{ object?: CacheObject }>;

  constructor(
    object: CacheObject,
    readonly owner: OpenObjects,
  ) {
    const box = { object };
    ObjectRef.boxes.set(object, box);
    this.box = new WeakRef(box);
    this.roles = object.roles;
  }

  deref(): CacheObject | undefined {
    return this.box.deref()?.object;
  }

  clear(): void {
    delete this.box.deref()?.object;
  }
}

const collected = new FinalizationRegistry<ObjectRef>((ref) => ref.owner.drop(ref));

export class OpenObjects {
  /** The `Role` bits that any of them has. */
  roles = 0;
  private count = 0;
  /** Oldest first. Those that have gone are swept out once they are the greater part. */
  private byName: ObjectRef[] = [];
  private readonly byHandle = new Set<ObjectRef>();
  private readonly refOf = new WeakMap<CacheObject, ObjectRef>();
  private readonly countOfRole = new Map<number, number>();
  private pinned: CacheObject[] = [];

  /** `onDrop` is called when one has been removed or collected. */
  constructor(private readonly onDrop: () => void) {}

  get isEmpty(): boolean {
    return this.count === 0;
  }

  /** Does nothing if the object is here already. */
  add(object: CacheObject, isByName: boolean): void {
    if (this.refOf.has(object)) return;
    const ref = new ObjectRef(object, this);
    this.refOf.set(object, ref);
    this.count++;
    if (isByName) this.byName.push(ref);
    else this.byHandle.add(ref);
    collected.register(object, ref, ref);
    this.countRoles(ref.roles, 1);
  }

  /** The first that was pinned stays so. Any other is unpinned once a newer one has all its roles. */
  pin(object: CacheObject): void {
    this.pinned = this.pinned.filter(({ roles }, index) => index === 0 || roles & ~object.roles);
    this.pinned.push(object);
  }

  unpinAll(): void {
    this.pinned = [];
  }

  /** Says whether the object was here. */
  remove(object: CacheObject): boolean {
    const ref = this.refOf.get(object);
    if (!ref) return false;
    this.refOf.delete(object);
    this.pinned = this.pinned.filter((other) => other !== object);
    ref.clear();
    this.drop(ref);
    return true;
  }

  drop(ref: ObjectRef): void {
    collected.unregister(ref);
    this.count--;
    this.byHandle.delete(ref);
    if (this.byName.length > 2 * this.count) this.byName = this.byName.filter((one) => one.deref());
    this.countRoles(ref.roles, -1);
    this.onDrop();
  }

  /** The newest that was built by name, whose module was evaluated last. Or else the oldest. */
  withRole(role: number): CacheObject | undefined {
    if (!(this.roles & role)) return undefined;
    const plays = (ref: ObjectRef): boolean => (ref.roles & role) !== 0 && !!ref.deref();
    const newest = this.byName.findLast(plays);
    if (newest) return newest.deref();
    for (const ref of this.byHandle) if (plays(ref)) return ref.deref();
    return undefined;
  }

  private countRoles(roles: number, change: number): void {
    this.roles = 0;
    for (const role of Object.values(Role)) {
      const count = (this.countOfRole.get(role) ?? 0) + (roles & role ? change : 0);
      this.countOfRole.set(role, count);
      if (count > 0) this.roles |= role;
    }
  }
}
