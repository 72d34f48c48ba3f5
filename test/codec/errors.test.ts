import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeError, encodeError } from '../../src/codec/errors.js';
import { CacheError } from '../../src/support/errors.js';
import { Packet } from '../../src/support/packet.js';
import { anyValue, nested, SEED } from './arbitraries.js';
import { classes, Money, NotFound, portrait, User } from './fixtures.js';

const copyOf = (error, writer?, reader = writer) => decodeError(encodeError(error, writer), reader);

test('anything that could be a value is copied whole', () => {
  fc.assert(
    fc.property(fc.option(anyValue, { nil: undefined }), (thrown) => {
      expect(portrait(copyOf(thrown, classes))).toBe(portrait(thrown));
    }),
    { seed: SEED, numRuns: 500 },
  );
});

test.each([
  new AggregateError([new RangeError('one')], 'all', { cause: 1 }),
  new DOMException('late', 'TimeoutError'),
  new CacheError('NO_VALUE', 'nothing'),
])('%s keeps its class', (error) => {
  const copy = copyOf(error);
  expect(Object.getPrototypeOf(copy)).toBe(Object.getPrototypeOf(error));
  expect([portrait(copy), copy.code]).toEqual([portrait(error), error.code]);
});

test('an unregistered class gives way to the built-in one, with its name', () => {
  class HttpError extends TypeError {
    #status = 404;
    get name() {
      return `HttpError${this.#status}`;
    }
  }
  const error = new Error('outer', { cause: new HttpError('gone') });
  const { cause } = copyOf(error);
  expect(Object.getPrototypeOf(cause)).toBe(TypeError.prototype);
  expect([cause.name, cause.message, cause.stack]).toEqual([
    'HttpError404',
    'gone',
    error.cause.stack,
  ]);
});

test('properties that cannot be copied are left out, and the rest stay', () => {
  const shared = { id: 1 };
  const error = Object.assign(new Error('failed'), {
    request: { shared, send() {} },
    user: new User('Ada'),
    deep: nested(2000, (v) => [v]),
    huge: new Uint8Array(2 ** 28 + 1),
    shared,
    code: 'E_FAIL',
  });
  Object.defineProperty(error, 'trap', { enumerable: true, get: () => error.no.such });
  error.self = error;
  const copy = copyOf(error);
  expect(Object.keys(copy)).toEqual(['shared', 'code', 'self']);
  expect([copy.shared, copy.self === copy, copy.stack]).toEqual([shared, true, error.stack]);
});

test('a reader without the classes still gets the error', () => {
  const error = Object.assign(new NotFound('gone'), { price: new Money(1), id: 7 });
  const copy = copyOf(error, classes, {});
  expect([copy.constructor, copy.message, { ...copy }]).toEqual([Error, 'gone', { id: 7 }]);
});

test('a very long chain of causes is cut, not lost', () => {
  class Link extends Error {}
  const copy = copyOf(nested(3000, (cause) => new Link('link', { cause })));
  expect(copy.cause.cause.message).toBe('link');
});

test('what cannot be copied at all is described', () => {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  expect(copyOf(Symbol('why')).message).toContain('Symbol(why)');
  expect(copyOf(proxy)).toBeInstanceOf(Error);
  expect(copyOf(new User('Ada'))).toStrictEqual({ name: 'Ada' });
  expect(decodeError(Packet.from(Buffer.of(9)))).toBeInstanceOf(CacheError);
});
