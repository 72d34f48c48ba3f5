// Compiled, never run. An expected error that does not occur fails the compilation too.

import {
  AbstractLoadingCache,
  attach,
  type Cache,
  CacheBuilder,
  CacheError,
  CacheLoader,
  type LoadingCache,
  type LoadFunction,
  cached,
  memoize,
  memoizeSync,
  memoizeTry,
  RemovalCause,
  RemovalListeners,
  SimpleForwardingLoadingCache,
  type TryResult,
} from 'threadcache';
import { keyvStore } from 'threadcache/keyv';
import { FakeTicker } from 'threadcache/testing';
import { type RemoteTier, tiered } from 'threadcache/tiered';

type Same<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function typeOf<Actual>(value: Actual): {
  is<Expected>(...mismatch: Same<Actual, Expected> extends true ? [] : [never]): void;
};
// @ts-expect-error the helper itself can fail
typeOf('text').is<number>();

interface User {
  name: string;
}
declare function findUser(id: number, options?: { signal: AbortSignal }): Promise<User>;

const untyped = CacheBuilder.newBuilder().maximumSize(10).ticker(new FakeTicker());
const typed = CacheBuilder.newBuilder<number, User | null>().expireAfterWrite('1m');

// Types come from the loader, or from the builder if it has them.
const users = untyped.build((id: number, { signal }) => findUser(id, { signal }));
typeOf(users).is<LoadingCache<number, User>>();
typeOf(untyped.build(findUser)).is<LoadingCache<number, User>>();
typeOf(untyped.build((text: string) => text.length)).is<LoadingCache<string, number>>();
typeOf(untyped.build({ load: findUser, reload: (_id, old) => old })).is<typeof users>();
typeOf(untyped.build(CacheLoader.from(findUser))).is<typeof users>();
typeOf(typed.build(() => null)).is<LoadingCache<number, User | null>>();
typeOf(typed.build((id) => findUser(id))).is<LoadingCache<number, User | null>>();
typeOf(typed.build(CacheLoader.from(() => null))).is<LoadingCache<number, User | null>>();
typeOf(typed.build()).is<Cache<number, User | null>>();
typeOf(CacheBuilder.from<string, string>('').build(() => 'a')).is<LoadingCache<string, string>>();
export const annotated: Cache<string, Date> = untyped.build();
export const loader: CacheLoader<number, User> = CacheLoader.from(findUser);

export function generic<K, V>(builder: CacheBuilder<K, V>, load: LoadFunction<K, V>) {
  const cache: LoadingCache<K, V> = builder.recordStats().build(load);
  return cache;
}

// Or from any function given on the way.
const weighed = CacheBuilder.newBuilder().weigher((_key, user: User) => user.name.length);
typeOf(weighed.build(findUser)).is<typeof users>();
typeOf(untyped.removalListener(({ cause }) => cause).build(findUser)).is<typeof users>();
typeOf(typed.weigher(() => 1)).is<typeof typed>();
typeOf(typed.onError(console.error).removalListener(console.log)).is<typeof typed>();
typed.removalListener(
  RemovalListeners.asynchronous(({ key, value, cause }) => {
    typeOf(key).is<number>();
    typeOf(value).is<User | null>();
    return cause === RemovalCause.SIZE || cause === 'EXPIRED';
  }),
);

class Money {
  #cents = 0;
  static cents = (money: Money) => money.#cents;
}
typed.classes({
  Point: class {},
  Money: { class: Money, encode: Money.cents, decode: (_cents: number) => new Money() },
});

typeOf(users.get(1)).is<Promise<User>>();
typeOf(users.get(1, findUser, { ttl: '1s' })).is<Promise<User>>();
typeOf(users.getSync(1)).is<User>();
typeOf(users.getIfPresent(1)).is<User | undefined>();
typeOf(users.getAll(new Set([1]))).is<Promise<Map<number, User>>>();
users.asMap() satisfies ReadonlyMap<number, User>;
typeOf(new Map(users.asMap())).is<Map<number, User>>();
typeOf(users.asMap().merge(1, { name: 'a' }, (old) => old)).is<User>();
typeOf(attach(users.handle(), { weigher: (id, user) => id + user.name.length })).is<typeof users>();
keyvStore(untyped.build<string, string>());

export async function disposes() {
  await using cache = typed.build();
  try {
    cache.size();
  } catch (error) {
    if (error instanceof CacheError && error.code === 'CLOSED') return;
  }
}

export class Users extends CacheLoader<number, User> {
  load = findUser;
  override async loadAll(ids: number[]) {
    return new Map(ids.map((id) => [id, { name: '' }]));
  }
}
typeOf(untyped.build(new Users())).is<typeof users>();

export class Logged extends SimpleForwardingLoadingCache<number, User> {
  override get(id: number) {
    return super.get(id);
  }
}
export class Own extends AbstractLoadingCache<number, User> {
  getIfPresent() {
    return undefined;
  }
  get(id: number) {
    return findUser(id);
  }
}
export const decorated: LoadingCache<number, User>[] = [new Logged(users), new Own()];

// Memoized functions keep their parameters.
const anything = untyped.build();
keyvStore(anything);
const greet = (user: User, times: number) => user.name.repeat(times);
const greeting = memoize(anything, greet, { name: 'greet', key: (user) => user.name });
typeOf(greeting({ name: 'a' }, 2)).is<Promise<string>>();
typeOf(greeting.cache).is<typeof anything>();
typeOf(memoize(untyped, greet, { key: (user: User) => user.name })({ name: '' }, 2));
typeOf(memoize(untyped, findUser)(1)).is<Promise<User>>();
typeOf(memoizeSync(untyped, greet)({ name: 'a' }, 2)).is<string>();
typeOf(memoizeTry(anything, greet, { name: 'g' })({ name: 'a' }, 2)).is<TryResult<string>>();
memoize(untyped.build<unknown, string>(), greet, { name: 'greet' });
declare const tier: RemoteTier;
typeOf(memoize(tiered(untyped, tier), findUser, { name: 'u' }).invalidate(1)).is<Promise<void>>();
const fibonacci = memoizeSync(untyped, (n: number): bigint =>
  n < 2 ? BigInt(n) : fibonacci(n - 1) + fibonacci(n - 2),
);
typeOf(fibonacci(9)).is<bigint>();

export class Directory {
  @cached(untyped, { ttl: '1m' })
  async find(id: number) {
    return findUser(id);
  }
  @cached(anything, { name: 'greet', key: (user: User) => user.name })
  static async greet(user: User, times: number) {
    return greet(user, times);
  }
  // @ts-expect-error the method must be async
  @cached(untyped)
  count() {
    return 1;
  }
}
typeOf(new Directory().find(1)).is<Promise<User>>();

// @ts-expect-error a cache with no loader needs one in the call
typed.build().get(1);
// @ts-expect-error nor can it refresh
typed.build().refresh(1);
// @ts-expect-error the wrong key type
users.get('1');
// @ts-expect-error the wrong value type
users.put(1, 'Ada');
// @ts-expect-error a loader of the wrong value type
typed.build(() => 'Ada');
// @ts-expect-error a loader of the wrong key type
typed.build((name: string) => ({ name }));
// @ts-expect-error getSync cannot wait for a promise
users.getSync(1, findUser);
// @ts-expect-error a bare string is not a list of keys
annotated.invalidateAll('key');
// @ts-expect-error an explicit undefined must not empty the cache
annotated.invalidateAll(undefined);
// @ts-expect-error a unit, Java style
typed.expireAfterAccess(10, 'MINUTES');
// @ts-expect-error no such policy
typed.evictionPolicy('fifo');
// @ts-expect-error only handle() makes a handle
attach({});
// @ts-expect-error a function on a cache needs a name
memoize(anything, greet);
// @ts-expect-error the wrong arguments
greeting('Ada', 2);
// @ts-expect-error invalidate takes the same arguments
greeting.invalidate();
