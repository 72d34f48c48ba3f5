import { pathToFileURL } from 'node:url';
import { attach, CacheBuilder, CacheLoader } from 'threadcache';
import { expect, test } from 'vitest';
import { isBuilder, optionsOf } from '../../src/builder/builder.js';
import { expectFailure } from '../support/failure.js';

const builder = CacheBuilder.newBuilder();
const one = () => 1;
const refused = (action, ...mentions) => expectFailure(action, 'INVALID_OPTION', ...mentions);

const GOOD_ARGUMENTS = {
  maximumSize: 10,
  maximumWeight: 10,
  weigher: one,
  maximumBytes: '1MB',
  evictionPolicy: 'lru',
  expireAfterWrite: '1s',
  expireAfterAccess: '1s',
  expireAfter: one,
  refreshAfterWrite: '1s',
  staleIfError: '1s',
  cleanUpEvery: '1s',
  loadTimeout: '1s',
  concurrencyLevel: 1,
  initialCapacity: 0,
  removalListener: one,
  onError: one,
  recordStats: undefined,
  ticker: { read: one },
  shared: 'name',
  loaderPool: '/app/cache.js',
  frozenValues: undefined,
  classes: {},
  codec: { encode: one, decode: one },
  weakKeys: undefined,
  weakValues: undefined,
  softValues: undefined,
};
const set = (base, option) => base[option](GOOD_ARGUMENTS[option]);

test.each(Object.keys(GOOD_ARGUMENTS))('%s is set once, on a new builder', (option) => {
  const once = set(builder, option);
  refused(() => set(once, option), option, 'already set');
  expect(optionsOf(builder)).toEqual({ plain: {}, thread: {} });
});

test.each(Object.keys(GOOD_ARGUMENTS))('%s refuses what makes no sense, by name', (option) => {
  for (const bad of [-1, NaN, null, false, '', [], Symbol('bad')]) {
    refused(() => builder[option](bad), option);
  }
  if (GOOD_ARGUMENTS[option] !== undefined) refused(() => builder[option](), option);
});

test.each(['maximumSize', 'maximumWeight', 'concurrencyLevel', 'initialCapacity'])(
  '%s is a whole number up to 2^53',
  (option) => {
    for (const bad of [1.5, '10', 10n, 2 ** 54]) refused(() => builder[option](bad), option);
  },
);

test('an infinite limit is one that is never reached', () => {
  const cache = builder.maximumSize(Infinity).maximumBytes(Infinity).build();
  cache.put('a', 1);
  expect(cache.getIfPresent('a')).toBe(1);
});

test.each(['refreshAfterWrite', 'cleanUpEvery', 'loadTimeout', 'concurrencyLevel'])(
  '%s cannot be zero',
  (option) => refused(() => builder[option](0), option),
);

test.each([
  'expireAfterWrite',
  'expireAfterAccess',
  'refreshAfterWrite',
  'staleIfError',
  'cleanUpEvery',
  'loadTimeout',
  'maximumBytes',
])('%s refuses a unit passed Java style', (option) => {
  refused(() => builder[option](10, 'MINUTES'), option, 'Put the unit in the text');
  refused(() => builder[option](10, 60_000), option, 'Put the unit in the text');
});

test.each([
  ['maximumSize', 'maximumWeight'],
  ['maximumSize', 'weigher'],
  ['expireAfter', 'expireAfterWrite'],
  ['weakValues', 'softValues'],
  ['weakValues', 'frozenValues'],
  ['weakValues', 'codec'],
  ['weakKeys', 'shared'],
  ['weakValues', 'shared'],
  ['weakKeys', 'loaderPool'],
  ['weakValues', 'loaderPool'],
])('%s and %s are refused together, in either order', (first, second) => {
  refused(() => set(set(builder, first), second), first, second);
  refused(() => set(set(builder, second), first), first, second);
});

test('build refuses an option that lacks what it needs', () => {
  refused(() => builder.maximumWeight(1).build(), 'maximumWeight needs a weigher');
  refused(() => builder.weigher(one).build(), 'Add maximumWeight');
  refused(() => builder.refreshAfterWrite(1).build(), 'refreshAfterWrite needs a loader');
  refused(() => set(builder, 'loaderPool').build(one), 'Add shared');
  refused(() => set(builder, 'loaderPool').shared('a').build(), 'loaderPool needs a loader');
});

test('the options of an option are checked too', () => {
  refused(() => builder.refreshAfterWrite(1, { eagre: true }), "'eagre'", '{ eager }');
  refused(() => builder.refreshAfterWrite(1, { eager: 'no' }), 'eager');
  refused(() => builder.loaderPool('/a.js', 4), '{ threads, maxQueue }');
  refused(() => builder.loaderPool('/a.js', { threads: -1 }), 'threads');
});

test.each([
  [(b) => b.shared('a', { replace: 'yes' }), 'must be a boolean'],
  [(b) => b.shared('a', true), '{ replace }'],
  [(b) => b.loaderPool('/a.js', { maxQueue: -1 }), "loaderPool's maxQueue"],
  [(b) => b.staleIfError('1m', { timeout: '5' }), "staleIfError's timeout"],
  [(b) => b.staleIfError('1m', { timeOut: 5 }), 'no option'],
  [(b) => b.batchLoads({ maxSize: 0 }), 'from 1'],
  [(b) => b.batchLoads({ maxDelay: Infinity }), 'under 24 days'],
  [(b) => b.batchLoads().build((key) => key), 'needs a loadAll'],
  [(b) => b.batchLoads().build(), 'needs a loadAll'],
  [(b) => b.jitter(NaN), 'from 0 to 1'],
  [(b) => b.jitter('10%'), 'from 0 to 1'],
])('%s is refused', (call, why) => {
  expectFailure(() => call(CacheBuilder.newBuilder()), 'INVALID_OPTION', why);
});

test('a module has one spelling, however it is given', () => {
  const url = pathToFileURL('/app/100% [a]#b.js');
  for (const module of ['/app/100% [a]#b.js', url, url.href]) {
    expect(optionsOf(builder.loaderPool(module)).plain.poolModuleUrl).toBe(url.href);
  }
  refused(() => builder.loaderPool('./cache.js'), 'import.meta.url');
  refused(() => builder.loaderPool('data:text/javascript,'), 'file:');
  refused(() => builder.loaderPool(undefined), 'CommonJS bundle', '__filename');
});

test('a loader is a function or an object with load', () => {
  class Users extends CacheLoader {
    load = one;
  }
  class Prices {
    load() {}
  }
  expect(builder.build(new Users()).getSync('a')).toBe(1);
  refused(() => builder.build(Prices), 'new Prices()');
  refused(() => builder.build({ loadAll: one }), 'load(key)');
  refused(() => builder.build({ load: one, reload: true }), 'reload');
  refused(() => builder.build(null), 'loader');
});

test("attach refuses options that are not a thread's to choose", () => {
  const handle = builder.build().handle();
  refused(() => attach(handle, { maximumSize: 1 }), "'maximumSize'", 'loader, weigher');
  refused(() => attach(handle, one), 'options of attach');
  refused(() => attach(handle, { ticker: Date.now }), 'ticker');
  refused(() => attach(handle, { loader: {} }), 'loader');
  expect(attach(handle, { loader: one, weigher: undefined }).getSync('a')).toBe(1);
});

test("one copy of the package recognises another's builder", () => {
  expect(isBuilder(builder)).toBe(true);
  expect([null, undefined, {}, builder.toSpec()].some(isBuilder)).toBe(false);
});
