import { runInThisContext } from 'node:vm';
import dayjs from 'dayjs';
import Decimal from 'decimal.js';
import { DateTime } from 'luxon';
import { expect, test } from 'vitest';
import { checkClasses } from '../../src/codec/classes.js';
import { createValueCodec } from '../../src/codec/values/values.js';
import { failureOf } from './arbitraries.js';
import { classes, Money, shapeTable, User } from './fixtures.js';

const shapes = shapeTable().view();

function roundTrip(value, registered) {
  const codec = createValueCodec({ classes: registered, shapes });
  return codec.decode(codec.encode(value));
}

test('an instance comes back without running its constructor or setters', () => {
  class Account {
    constructor() {
      Object.defineProperty(this, 'id', { value: ++Account.made, enumerable: true });
    }
    static made = 0;
    set id(_) {
      throw new Error('set');
    }
  }
  const copy = roundTrip(new Account(), { Account });
  expect([copy instanceof Account, copy.id, Account.made]).toEqual([true, 1, 1]);
});

test('encode and decode work for built-in classes, and are called as methods', () => {
  const entry = {
    class: URL,
    encode: (url) => url.href,
    decode(href) {
      return new this.class(href);
    },
  };
  expect(roundTrip([new URL('http://localhost/a')], { URL: entry })[0].pathname).toBe('/a');
});

test('an encoded instance may be shared, but may not hold itself', () => {
  const money = new Money(1);
  const [a, b] = roundTrip([money, money], classes);
  expect(a).toBe(b);
  const list = [];
  list.push(new Money(list));
  expect(failureOf(() => roundTrip(list[0], classes)).message).toContain(
    'value.<encoded>[0] refers back',
  );
});

test.each([
  [new User('Ada'), undefined, "'User', which this thread has not registered"],
  [new Money(1), { Money }, "'Money' was registered with encode"],
  [new User('Ada'), { User: classes.Money }, "'User' was registered without encode"],
])('a reader with other classes fails by name (%#)', (value, readerClasses, message) => {
  const packet = createValueCodec({ classes, shapes }).encode({ value });
  expect(
    failureOf(() => createValueCodec({ classes: readerClasses, shapes }).decode(packet)),
  ).toMatchObject({
    code: 'CONFIG_MISMATCH',
    message: expect.stringContaining(message),
  });
});

test.each([
  'class A { #a }',
  'class A{m(){}#é=1}',
  'class A { static x = 1; #m() {} }',
  'class A { get #a() { return 1 } }',
  'class A extends (class { #a }) {}',
  'class A { m() { return /["{]/.test(`${{}.x}{`) / 2 } #a }',
  "class A { m(a) { if (a) /'{/.test(a) } #a; n() { return '' } }",
  'class A { m() { __classPrivateFieldGet(this) } }',
])('%s is refused for its #private members', (source) => {
  const A = runInThisContext(`(${source})`);
  expect(failureOf(() => roundTrip(new A(), { A }))).toMatchObject({
    code: 'INVALID_VALUE',
    message: expect.stringContaining('#private fields. Register it as classes({ A: { class: A,'),
  });
});

test.each([
  'class A { color = "#fff"; tag = `#a ${1} #b`; pattern = /#c/; /* #d */ // #e\n }',
  'class A { static #count = 0; static async *#all() {} id = A.#count++ }',
  'class A { make() { return class { #inner } } }',
])('%s has no #private state', (source) => {
  const A = runInThisContext(`(${source})`);
  const instance = new A();
  expect(roundTrip(instance, { A })).toStrictEqual(instance);
});

test('registering does not make hidden state copyable', () => {
  class Later extends Promise {}
  for (const value of [
    Later.resolve(),
    new WeakSet(),
    new URL('http://localhost/'),
    new Headers(),
  ]) {
    const error = failureOf(() => roundTrip(value, { Later, WeakSet, URL, Headers }));
    expect(error.code).toBe('INVALID_VALUE');
  }
});

test.each([
  [undefined],
  [User],
  [[User]],
  [new Map([['User', User]])],
  [{ User: undefined }],
  [{ User: () => {} }],
  [{ User: new User('Ada') }],
  [{ Money: { class: Money, encode() {} } }],
  [{ Money: { encode() {}, decode() {} } }],
  [{ Date }],
])('the classes option %o is INVALID_OPTION', (option) => {
  expect(failureOf(() => checkClasses(option)).code).toBe('INVALID_OPTION');
});

test('a well-formed classes option passes', () => {
  expect(() => checkClasses(classes)).not.toThrow();
});

test.each([
  ['dayjs', dayjs(5), (day) => day.valueOf(), (ms) => dayjs(ms)],
  ['decimal.js', new Decimal('1.1'), String, (text) => new Decimal(text)],
  ['luxon', DateTime.fromMillis(5), (time) => time.toISO(), (iso) => DateTime.fromISO(iso)],
])('the advice for an instance from %s works', (_, instance, encode, decode) => {
  const { message } = failureOf(() => roundTrip({ instance }, {}));
  expect(message).not.toContain('Add classes');
  const [, name] = /classes\(\{ (\w+): \{ class: \1, encode, decode/.exec(message);
  const isImported = !message.includes(`${name} is the instance's constructor`);
  const Class = isImported ? { Decimal, DateTime }[name] : instance.constructor;
  const copy = roundTrip({ instance }, { [name]: { class: Class, encode, decode } }).instance;
  expect([copy instanceof Class, String(copy)]).toEqual([true, String(instance)]);
});

test.each([
  [new Decimal(1), { Decimal }, 'Decimal'],
  [DateTime.fromMillis(5), { DateTime }, 'DateTime'],
  [[new User(new User('Ada')), new User({ save() {} })], { User }, 'User'],
])('a refused part of a registered instance is offered an encode (%#)', (value, classes, name) => {
  expect(failureOf(() => roundTrip(value, classes)).message).toContain(
    `register the ${name} that holds it as classes({ ${name}: { class: ${name}, encode, decode } })`,
  );
});

test('a refused part beside a registered instance is not blamed on it', () => {
  const { message } = failureOf(() => roundTrip([new User('Ada'), () => {}], { User }));
  expect(message).not.toContain('User');
});
