import fc from 'fast-check';
import { CacheBuilder, CacheBuilderSpec, CacheError } from 'threadcache';
import { expect, test } from 'vitest';
import { optionsOf } from '../../src/builder/builder.js';
import { expectFailure } from '../support/failure.js';

const read = (text) => CacheBuilderSpec.parse(text).toJSON();

test.each([
  ['', {}],
  ['maximumSize=1000', { maximumSize: 1000 }],
  ['maximumWeight=9223372036854775807', { maximumWeight: 2 ** 53 }],
  ['initialCapacity=+007,concurrencyLevel=15', { initialCapacity: 7, concurrencyLevel: 15 }],
  ['maximumSize=-0,expireAfterWrite=-0s', { maximumSize: 0, expireAfterWrite: 0 }],
  ['maximumSize=١٩,expireAfterAccess=+２h', { maximumSize: 19, expireAfterAccess: 7_200_000 }],
  ['weakKeys,softValues,recordStats', { weakKeys: true, softValues: true, recordStats: true }],
  ['expireAfterWrite=10d,weakValues', { expireAfterWrite: 864_000_000, weakValues: true }],
  ['refreshInterval=30s', { refreshAfterWrite: 30_000 }],
  [
    ' \nmaximumSize\t=\n9 ,\u0085refreshAfterWrite = 1m',
    { maximumSize: 9, refreshAfterWrite: 6e4 },
  ],
])("Guava's spec %j means the same here", (text, options) => {
  expect(read(text)).toEqual(options);
});

test('the options that Guava lacks have keys', () => {
  const text = `maximumBytes=1.5 GiB, evictionPolicy=LRU, refreshAfterWrite=250ms, eagerRefresh,
    staleIfError=Infinity, cleanUpEvery=10 minutes, loadTimeout=1.5s, frozenValues,
    shared=Our Users, loaderPool=file:///app/users.js, loaderPoolThreads=2`;
  expect(read(text)).toEqual({
    maximumBytes: 1.5 * 2 ** 30,
    evictionPolicy: 'lru',
    refreshAfterWrite: 250,
    eagerRefresh: true,
    staleIfError: 'Infinity',
    cleanUpEvery: 600_000,
    loadTimeout: 1500,
    frozenValues: true,
    shared: 'Our Users',
    loaderPool: 'file:///app/users.js',
    loaderPoolThreads: 2,
  });
});

test.each([
  'MAXIMUMSIZE=1000,EXPIREAFTERWRITE=30M,RECORDSTATS',
  '\ufeffmaximumSize=1000,expireAfterWrite=30m,recordStats,\n',
  'maximumSize = 1000\r\n\r\nexpireAfterWrite = 30 m\r\nrecordStats\r\n',
  '# Sized for one pod, don\'t = "raise"\nmaximumSize=1_000 # entries, not bytes\n#weakKeys\nexpireAfterWrite=PT30M, # ISO\nrecordStats#on',
  '"maximumSize=1000,expireAfterWrite=0h30m,recordStats=TRUE"',
  "# head\n'maximumSize=1000\nexpireAfterWrite=29m 60s\nrecordStats' # it's the tail\n",
  `maximumSize="1000",expireAfterWrite='30 minutes',recordStats="true",weakKeys=false`,
  'maximumSize=1000,expireAfterWrite=“30m”,recordStats,eagerRefresh=false,batchLoads=false,batchMaxSize=9',
  'recordStats,\rmaximumSize=1000\u00a0,\u3000expireAfterWrite=1800s',
])('the way that %j is typed makes no difference', (text) => {
  expect(CacheBuilderSpec.parse(text).toParsableString()).toBe(
    'maximumSize=1000,expireAfterWrite=30m,recordStats',
  );
});

test.each([
  ['maxSize=10', 'maximumSize, '],
  ['constructor', 'one of these keys'],
  ['maximumSize', 'needs a value'],
  ['maximumSize=', 'needs a value'],
  ['maximumSize=1=2', 'more than one equals sign'],
  ['maximumSize=-1', 'whole number'],
  ['maximumSize=1.000', 'whole number'],
  ['maximumSize=1e3', 'whole number'],
  ['maximumSize=10 recordStats', 'whole number'],
  ['concurrencyLevel=0', 'from 1'],
  ['expireAfterWrite=100', 'unit'],
  ['refreshAfterWrite=0s', 'longer than zero'],
  ['recordStats=maybe', '=true or =false'],
  ['recordStats=', '=true or =false'],
  ['expireAfterWrite=1h30x', 'duration'],
  ['expireAfterWrite=PT', 'duration'],
  ['maximumSize=_1', 'whole number'],
  ['jitter=10', 'from 0 to 1'],
  ['batchMaxSize=10', 'needs batchLoads'],
  ['sharedReplace', 'needs shared'],
  ['staleIfErrorTimeout=1s', 'needs staleIfError'],
  ['loaderPoolMaxQueue=1', 'needs loaderPool'],
  ['evictionPolicy=fifo', "'lru'"],
  ['shared="open', 'JSON string'],
  ['eagerRefresh', 'needs refreshAfterWrite'],
  ['loaderPoolThreads=2', 'needs loaderPool'],
  ['initialCapacity=2', 'already set'],
])('%j is refused, quoted, and explained', (item, why) => {
  expectFailure(() => read(`initialCapacity=1,${item}`), 'INVALID_SPEC', `'${item}'`, why);
});

test.each([
  ['maximumSize=1,maximumWeight=1', 'cannot be combined'],
  ['weakValues,softValues', 'cannot be combined'],
  ['refreshInterval=1s,refreshAfterWrite=1s', 'already set'],
  ['recordStats=false,recordStats', 'already set'],
  ['maximumSize=2,000,000,recordStats', "'2,000,000' has a comma"],
  ['maximumBytes="1.024,5MB"', "'1.024,5MB' has a comma"],
  ['weakKeys,,recordStats', 'extra comma'],
  [',', 'extra comma'],
  [Buffer.from('recordStats', 'utf16le').toString(), 'as UTF-8'],
  [Buffer.from('shared=café', 'latin1').toString(), 'as UTF-8'],
  [undefined, 'must be text'],
  [Buffer.from('recordStats'), 'must be text'],
])('%j is no spec', (text, why) => {
  expectFailure(() => CacheBuilder.from(text), 'INVALID_SPEC', why);
});

test.each([
  ['maximumBytes=512Mi', { maximumBytes: 2 ** 29 }],
  ['maximumBytes=1.5 Gi', { maximumBytes: 1.5 * 2 ** 30 }],
  ['maximumBytes=1_024Ki', { maximumBytes: 2 ** 20 }],
  ['loadTimeout=1h30m', { loadTimeout: 5_400_000 }],
  ['loadTimeout=1 minute 1.5 seconds', { loadTimeout: 61_500 }],
  ['loadTimeout=1s500ms', { loadTimeout: 1500 }],
  ['loadTimeout=1_500ms', { loadTimeout: 1500 }],
  ['loadTimeout=P1DT2H3M0.5S', { loadTimeout: 93_780_500 }],
  ['loadTimeout=p2w', { loadTimeout: 1_209_600_000 }],
  ['loadTimeout=1h\u00a030m', { loadTimeout: 5_400_000 }],
  ['batchLoads,batchMaxDelay=0', { batchLoads: true, batchMaxDelay: 0 }],
  ['jitter=.25', { jitter: 0.25 }],
  ['jitter=10%', { jitter: 0.1 }],
  ['shared="a#b" # c', { shared: 'a#b' }],
  ['shared=a\n# c\nrecordStats', { shared: 'a', recordStats: true }],
  ["'shared=a'", { shared: 'a' }],
  [String.raw`"shared=\"a,b\""`, { shared: 'a,b' }],
  ['# nothing', {}],
])('%j is read as it was meant', (text, options) => {
  expect(read(text)).toEqual(options);
});

test.each([
  ['shared=a # b', { shared: 'a # b' }],
  ['shared=#a,recordStats', { shared: '#a', recordStats: true }],
  ['shared=\n#a', { shared: '#a' }],
  ["shared='a'", { shared: "'a'" }],
  ["shared='a,recordStats", { shared: "'a", recordStats: true }],
  ['shared=a "b,c"', { shared: 'a "b,c"' }],
  ['shared=1_000', { shared: '1_000' }],
  ["loaderPool=/it's/#1.js", { loaderPool: "file:///it's/%231.js" }],
])('%j keeps the meaning that it has in version 1', (text, options) => {
  expect(read(text)).toEqual(options);
});

test.each([
  ['maximumSize=10,000', '10000', '10.000'],
  ['maximumSize="10,000"', '10000', '10.000'],
  ['maximumSize=1.500', '1500', '1.5'],
  ['maximumSize=10k', '10000', '10240'],
  ['maximumBytes=512M', '512MiB', '512000000'],
  ['loadTimeout=1,5s', '15s', '1.5s'],
  ['loadTimeout=100', '100ms', '100s'],
  ['loadTimeout=1h30', '1h30m', '1h30s'],
  ['loadTimeout=1m30', '1m30s', '1m30ms'],
  ['loadTimeout=1:30', '1h30m', '1m30s'],
  ['loadTimeout=P2M', 'PT2M', 'P60D'],
])('%j is ambiguous, and the message names both readings', (text, one, other) => {
  expectFailure(() => read(text), 'INVALID_SPEC', one, other);
});

test('disableCaching is a maximum size of zero', () => {
  const builder = CacheBuilder.from(CacheBuilderSpec.disableCaching());
  expect(JSON.stringify(builder.toSpec())).toBe('{"maximumSize":0}');
});

test('any text is either a spec or INVALID_SPEC', () => {
  const keys = ['maximumSize', 'maximumBytes', 'expireAfterWrite', 'shared', 'loaderPool'];
  const values = ['0', '12', '9'.repeat(400), '1.5', 's', 'ms', 'MB', 'e+999', '/a', 'file://b/%'];
  const marks = [
    ',',
    '=',
    '\n',
    ' ',
    '"',
    "'",
    '#',
    '_',
    '\\',
    '-',
    '+',
    '٣',
    'recordStats',
    '__proto__',
  ];
  const piece = fc.oneof(
    { arbitrary: fc.constantFrom(...values, ...marks), weight: 8 },
    { arbitrary: fc.string({ unit: 'binary', maxLength: 3 }), weight: 1 },
  );
  const item = fc.tuple(fc.constantFrom(...keys), fc.array(piece, { maxLength: 3 }));
  const nearSpec = fc
    .array(item, { minLength: 1, maxLength: 3 })
    .map((items) => items.map(([key, pieces]) => `${key}=${pieces.join('')}`).join(','));
  let accepted = 0;
  const property = fc.property(fc.oneof(fc.string({ unit: 'binary' }), nearSpec), (text) => {
    let spec;
    try {
      spec = CacheBuilderSpec.parse(text);
    } catch (error) {
      return error instanceof CacheError && error.code === 'INVALID_SPEC';
    }
    if (text !== '') accepted++;
    return CacheBuilderSpec.parse(spec.toParsableString()).toString() === spec.toString();
  });
  fc.assert(property, { seed: 1, numRuns: 10_000 });
  expect(accepted).toBeGreaterThan(100);
});

test("any builder's plain options survive its spec", () => {
  const count = fc.oneof(fc.nat(), fc.maxSafeNat(), fc.constant(2 ** 53));
  const duration = fc.oneof(
    fc.double({ min: Number.MIN_VALUE, noNaN: true }),
    fc.integer({ min: 1, max: 5000 }).map((seconds) => seconds * 1000),
    fc.constant(Infinity),
  );
  const text = fc.oneof(
    fc.string({ minLength: 1, unit: 'binary' }),
    fc.string({ minLength: 1, unit: fc.constantFrom(...' ,="\\\n\u2028\u0085aA\ud800') }),
  );
  const one = (arbitrary) => fc.tuple(arbitrary);
  const calls = fc.record(
    {
      maximumWeight: one(count),
      maximumBytes: one(count),
      evictionPolicy: one(fc.constantFrom('lru', 'adaptive', 'cost')),
      expireAfterWrite: one(duration),
      expireAfterAccess: one(duration),
      refreshAfterWrite: fc.tuple(duration, fc.record({ eager: fc.boolean() })),
      staleIfError: fc.tuple(duration, fc.record({ timeout: fc.nat() })),
      jitter: one(fc.double({ min: 0, max: 1, noNaN: true })),
      batchLoads: one(fc.record({ maxSize: fc.integer({ min: 1 }), maxDelay: fc.nat() })),
      cleanUpEvery: one(duration),
      loadTimeout: one(duration),
      concurrencyLevel: one(fc.integer({ min: 1 })),
      initialCapacity: one(count),
      recordStats: fc.tuple(),
      frozenValues: fc.tuple(),
      softValues: fc.tuple(),
      shared: fc.tuple(text, fc.record({ replace: fc.boolean() })),
      loaderPool: fc.tuple(
        fc.string().map((name) => `/app/${name}.js`),
        fc.record({ threads: fc.nat(), maxQueue: count }),
      ),
    },
    { requiredKeys: [] },
  );
  const property = fc.property(calls, (chosen) => {
    let builder = CacheBuilder.newBuilder();
    for (const [option, args] of Object.entries(chosen)) builder = builder[option](...args);
    const copy = CacheBuilder.from(builder.toSpec().toParsableString());
    expect(optionsOf(copy).plain).toEqual(optionsOf(builder).plain);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
