import { CacheBuilder, cached, invalidateTags, SimpleForwardingCache } from 'threadcache';
import { FakeTicker } from 'threadcache/testing';
import ts from 'typescript';
import { describe, expect, test } from 'vitest';
import { expectFailure } from '../support/failure.js';
import { closing, uniqueName } from '../support/threads.js';

const builder = CacheBuilder.newBuilder();
const pooled = () =>
  closing(
    builder
      .shared(uniqueName())
      .loaderPool(import.meta.url)
      .build(String),
  );

describe.each([
  ['standard decorators', false],
  ['experimentalDecorators', true],
])('under %s', (kind, experimentalDecorators) => {
  function classWith(decorator, member = 'async find(id) { return [this.db, id, ++this.calls]; }') {
    const source = `class Users { calls = 0; constructor(db) { this.db = db; } @decorator ${member} }`;
    const compilerOptions = { target: 'ES2022', experimentalDecorators };
    const { outputText } = ts.transpileModule(source, { compilerOptions });
    return new Function('decorator', `${outputText}; return Users;`)(decorator);
  }

  test('a builder gives each instance a cache of its own', async () => {
    const Users = classWith(cached(builder));
    const [a, b] = [new Users('a'), new Users('b')];
    expect(await Promise.all([a.find(1), a.find(1), b.find(1), a.find(2)])).toEqual([
      ['a', 1, 1],
      ['a', 1, 1],
      ['b', 1, 1],
      ['a', 2, 2],
    ]);
    expect([a.find.name, a.find.length]).toEqual(['find', 1]);
  });

  test.each([
    ['cache', () => builder.build()],
    ['shared builder', () => builder.shared(`cached ${kind}`)],
  ])('with a %s, instances share results, and the caller is this', async (_, target) => {
    const Users = classWith(cached(target(), { name: 'find' }));
    const [a, b] = [new Users('a'), new Users('b')];
    expect([await a.find(1), await b.find(1), await b.find(2)]).toEqual([
      ['a', 1, 1],
      ['a', 1, 1],
      ['b', 2, 1],
    ]);
  });

  test('ttl, key and refresh work as in memoize', async () => {
    const ticker = new FakeTicker();
    const options = { ttl: '1m', key: (id) => id % 2 };
    const expiring = new (classWith(cached(builder.ticker(ticker), options)))('a');
    const refreshed = builder.ticker(ticker).shared(`refreshed ${kind}`).refreshAfterWrite('30s');
    const Users = classWith(cached(refreshed, { name: 'find' }));
    await Promise.all([expiring.find(1), new Users('a').find(1)]);
    expect(await expiring.find(3)).toEqual(['a', 1, 1]);
    ticker.advance('1m');
    expect(await expiring.find(3)).toEqual(['a', 3, 2]);
    await new Users('b').find(1);
    await expect.poll(() => new Users('c').find(1)).toEqual(['b', 1, 1]);
  });

  test('methods on one shared builder have their own ttl, and build() reaches their tags', async () => {
    const ticker = new FakeTicker();
    const shared = builder.ticker(ticker).shared(`two methods ${kind}`);
    const [brief, long] = ['1m', '1h'].map(
      (ttl) => new (classWith(cached(shared, { name: ttl, ttl, tags: (id) => [`id:${id}`] })))('a'),
    );
    const runs = async () => [(await brief.find(1))[2], (await long.find(1))[2]];
    expect(await runs()).toEqual([1, 1]);
    ticker.advance('1m');
    expect(await runs()).toEqual([2, 1]);
    invalidateTags(shared.build(), ['id:1']);
    expect(await runs()).toEqual([3, 2]);
  });

  test('a static method gets its class, and a failure is not remembered', async () => {
    const member = 'static async find() { if (!this.isUp) throw new Error("down"); }';
    const Users = classWith(cached(builder), member);
    await expect(Users.find()).rejects.toThrow('down');
    Users.isUp = true;
    expect(await Users.find()).toBeUndefined();
    Users.isUp = false;
    expect(await Users.find()).toBeUndefined();
  });

  test('an instance is collected with its cache', async () => {
    const Users = classWith(cached(builder.cleanUpEvery('1h')));
    const ref = await (async (users) => (await users.find(1), new WeakRef(users)))(new Users('a'));
    await expect.poll(() => (gc(), ref.deref() === undefined)).toBe(true);
  });

  test.each(['find = async () => 1;', 'get find() { return 1; }'])('%s is refused', (member) => {
    expectFailure(() => classWith(cached(builder), member), 'INVALID_OPTION', 'decorates methods');
  });
});

test.each([
  [() => cached(() => {}), 'a builder or a cache'],
  [() => cached(builder.build()), 'needs a name'],
  [() => cached(builder.shared('a')), 'needs a name'],
  [() => cached(builder.shared('a').loaderPool('/a.js'), { name: 'a' }), 'loaderPool'],
  [() => cached(builder.shared('a').refreshAfterWrite(1, { eager: true }), { name: 'a' }), 'eager'],
  [() => cached(new SimpleForwardingCache(pooled()), { name: 'a' }), 'loaderPool'],
  [() => cached(builder.shared('a'), { name: 'a', ttl: 'soon' }), 'ttl'],
  [() => cached(builder, { tll: 1 }), "'tll'"],
  [() => cached(builder.maximumWeight(1)), 'weigher'],
])('%s is refused where the class is defined', (decorate, why) => {
  expectFailure(decorate, 'INVALID_OPTION', why);
});
