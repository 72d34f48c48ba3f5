import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, resolve } from 'node:path';
import { compileFunction, createContext, runInContext, runInNewContext } from 'node:vm';
import FakeTimers from '@sinonjs/fake-timers';
import { describe, expect, test } from 'vitest';
import { decodeError, encodeError } from '../../src/codec/errors.js';
import { createPortableCodec } from '../../src/codec/portable/portable-codec.js';
import { structurallyEqual } from '../../src/codec/values/equality.js';
import { createValueCodec } from '../../src/codec/values/values.js';
import { failureOf } from './arbitraries.js';
import { portrait, shapeTable } from './fixtures.js';

const EVERY_KIND = `({
  plain: { list: [1, , 3], bare: Object.create(null) },
  date: new Date(1), pattern: /x/g, boxed: Object('a'),
  map: new Map([[{}, new Set([1n])]]),
  bytes: new Uint8Array(2), view: new DataView(new ArrayBuffer(1)),
  error: new AggregateError([new TypeError('inner')], 'outer', { cause: [1] }),
})`;

function Query() {}
Query.prototype = Object.create(null);

function underFakeTimers(run) {
  const clock = FakeTimers.install({ toFake: ['Date'], now: 1000 });
  try {
    return run();
  } finally {
    clock.uninstall();
  }
}

function copierOf(codec) {
  return (value) => codec.decode(codec.encode(value));
}

describe.each([
  ['a tape', (classes) => copierOf(createValueCodec({ classes, shapes: shapeTable().view() }))],
  ['portable', (classes) => copierOf(createPortableCodec({ classes }))],
  ['a failure', (classes) => (value) => decodeError(encodeError(value, classes), classes)],
])('%s', (_, open) => {
  const copyOf = open();

  test("another realm's objects come back as this one's", () => {
    const value = runInNewContext(EVERY_KIND);
    const copy = copyOf(value);
    expect(portrait(copy)).toBe(portrait(value));
    expect([copy.plain.list, copy.map, copy.error].every((part) => part instanceof Object)).toBe(
      true,
    );
  });

  test('an object with an empty prototype is a plain object', () => {
    const query = Object.assign(new Query(), { q: 'tea' });
    const params = Object.assign(Object.create(Object.create({})), { id: '7' });
    expect(copyOf({ query, params })).toStrictEqual({ query: { q: 'tea' }, params: { id: '7' } });
  });

  test('a class with an empty prototype may still be registered', () => {
    expect(open({ Query })([new Query()])[0]).toBeInstanceOf(Query);
  });

  test('a Date is a Date before, under and after fake timers', () => {
    const real = new Date(5);
    const [fake, copies] = underFakeTimers(() => [new Date(), copyOf([real, new Date()])]);
    expect(copies.map((date) => date.getTime())).toEqual([5, 1000]);
    expect(copyOf([fake, copies])).toStrictEqual([new Date(1000), [real, new Date(1000)]]);
  });
});

test("a program's own subclass of Date is still refused", () => {
  class Birthday extends Date {}
  expect(failureOf(() => createPortableCodec({}).encode(new Birthday())).code).toBe(
    'INVALID_VALUE',
  );
});

test('lookalikes equal what they look like', () => {
  const fake = underFakeTimers(() => new Date());
  const query = Object.assign(new Query(), { list: runInNewContext('[1]'), at: fake });
  expect(structurallyEqual(query, { at: new Date(1000), list: [1] })).toBe(true);
});

/** Loads the package as Jest does: in a context of its own, with Node's modules from outside. */
function loadInSandbox() {
  const context = createContext();
  const own = new Set(runInContext('Object.getOwnPropertyNames(globalThis)', context));
  for (const name of Object.getOwnPropertyNames(globalThis)) {
    if (!own.has(name)) context[name] = globalThis[name];
  }
  const outerRequire = createRequire(import.meta.url);
  const modules = new Map();
  const load = (file) => {
    if (modules.has(file)) return modules.get(file).exports;
    const module = { exports: {} };
    modules.set(file, module);
    const require = (id) => (id[0] === '.' ? load(resolve(dirname(file), id)) : outerRequire(id));
    const names = ['exports', 'require', 'module', '__filename', '__dirname'];
    const run = compileFunction(readFileSync(file, 'utf8'), names, { parsingContext: context });
    run(module.exports, require, module, file, dirname(file));
    return module.exports;
  };
  return load(outerRequire.resolve('threadcache'));
}

test("inside a sandbox, Node's own objects are what they look like", async () => {
  const cache = loadInSandbox().CacheBuilder.newBuilder().build();
  const missing = failureOf(() => readFileSync(new URL('missing', import.meta.url)));
  const values = [
    { a: [new Date(1)] },
    Buffer.of(1),
    Uint8Array.of(1),
    new DOMException('m'),
    missing,
  ];
  for (const value of [...values, values]) {
    cache.put('k', value);
    expect(portrait(cache.getIfPresent('k'))).toBe(portrait(value));
    expect(cache.asMap().remove('k', value)).toBe(true);
  }
  cache.put('k', {});
  expect(cache.getIfPresent('k')).not.toBeInstanceOf(Object);
  await cache.close();
});
