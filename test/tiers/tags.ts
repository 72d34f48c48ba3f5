// What tags do on one Redis and on a cluster alike.

import { CacheBuilder, invalidateTags } from 'threadcache';
import { expect, test } from 'vitest';
import { eventually, gatedLoader, range } from './helpers.js';

/** For caches whose values are their own tags. */
export const byValue = () => CacheBuilder.newBuilder().tags((_, value) => value);

const present = async (cache, keys) => {
  const values = await Promise.all(keys.map((key) => cache.getIfPresent(key)));
  return keys.filter((_, i) => values[i] !== undefined);
};

/** Each `open(loader, builder)` stands for another process with the same prefix. */
export function behavesWithTags(open) {
  test.each(['written', 'read'])(
    'an invalidation holds everywhere, and spares other %s copies',
    async (copies) => {
      const loader = { load: (key) => [key], loadAll: (keys) => keys.map((key) => [key, [key]]) };
      const [a, reader, b] = [open(loader, byValue()), open(() => 'loaded'), open()];
      await a.get('t');
      await a.getAll(['u', 'spared']);
      await a.get('asked', () => ['spared'], { tags: ['t'] });
      await a.get('overridden', () => ['t'], { tags: [] });
      await a.put('put', ['other', 'u']);
      await a.put('retagged', ['t']);
      await a.put('retagged', ['other']);
      const keys = ['t', 'u', 'spared', 'asked', 'overridden', 'put', 'retagged'];
      if (copies === 'read') {
        a.local.invalidateAll();
        await a.getAll(keys.slice(0, 4));
        await present(a, keys);
      }
      await reader.getAll(keys.slice(0, 4));
      await eventually(async () => (await present(reader, keys), reader.local.size())).toBe(7);

      await invalidateTags(b, ['t', 'u', 'unused']);
      const left = ['spared', 'overridden', 'retagged'];
      expect(await present(b, keys)).toEqual(left);
      await eventually(() => present(reader, keys)).toEqual(left);
      // Only the writer is sure to keep its copies: a late message of a write drops the reader's.
      await eventually(() => present(a.local, keys)).toEqual(left);
      await invalidateTags(a, ['spared']);
      expect(await present(a, ['spared'])).toEqual([]);
      expect([a.errors, reader.errors, b.errors]).toEqual([[], [], []]);
    },
  );

  test('any string is a tag of its own', async () => {
    const tags = ['', '{a}', '"]', '\ud800', '\ufffd', 'a b\n', 'x'.repeat(100_000)];
    const [a, b] = [open(), open()];
    for (const [key, tag] of tags.entries()) await a.put(key, 1, { tags: [tag] });
    const keys = range(tags.length);
    for (const [key, tag] of tags.entries()) {
      await invalidateTags(a, [tag]);
      await eventually(() => present(b, keys)).toEqual(keys.slice(key + 1));
    }
  });

  test('a tag may have many entries, and an entry many tags', async () => {
    const [a, keys] = [open(), range(1100)];
    await Promise.all(keys.map((key) => a.put(key, 1, { tags: ['t'] })));
    await a.put('wide', 1, { tags: range(256).map(String) });
    expect(await open().getIfPresent('wide')).toBe(1);
    await invalidateTags(a, ['t', '255']);
    expect(await present(open(), [...keys, 'wide'])).toEqual([]);
  });

  test('a load in another process is beaten if its result has the tag, and only then', async () => {
    const [a, b] = [open(undefined, byValue()), open()];
    const [beaten, spared] = [gatedLoader(), gatedLoader()];
    const loads = [a.get('beaten', beaten.load), a.get('spared', spared.load)];
    await Promise.all([beaten.started, spared.started]);
    await invalidateTags(b, ['t']);
    const later = b.get('beaten', () => 'fresh');
    beaten.finish(['u', 't']);
    spared.finish(['u']);
    expect(await Promise.all([...loads, later])).toEqual([['u', 't'], ['u'], 'fresh']);
    expect([await a.getIfPresent('beaten'), await b.getIfPresent('spared')]).toEqual([
      'fresh',
      ['u'],
    ]);
  });

  test('a get after an invalidation does not take the result of an earlier load', async () => {
    const [a, slow] = [open(undefined, byValue()), gatedLoader()];
    const earlier = a.get('k', slow.load);
    await slow.started;
    await invalidateTags(a, ['t']);
    const later = a.get('k', () => ['t', 'fresh']);
    slow.finish(['t']);
    expect([await earlier, await later]).toEqual([['t'], ['t', 'fresh']]);
    expect(await open().getIfPresent('k')).toEqual(['t', 'fresh']);
  });

  test("a reload in any process keeps the entry's tags", async () => {
    const [a, b] = [open(), open(() => 'reloaded')];
    await a.put('k', 'first', { tags: ['t'] });
    await b.refresh('k');
    await eventually(() => a.getIfPresent('k')).toBe('reloaded');
    await invalidateTags(b, ['t']);
    expect(await b.getIfPresent('k')).toBeUndefined();
  });

  test('writes that are not awaited land in order', async () => {
    const a = open();
    const tagged = (key) => a.put(key, 'first', { tags: ['t'] });
    await Promise.all([tagged('k'), a.put('k', 'second'), tagged('l'), a.invalidate('l')]);
    expect(await present(open(), ['k', 'l'])).toEqual(['k']);
    await Promise.all([tagged('m'), invalidateTags(a, ['t'])]);
    expect([await open().getIfPresent('k'), await a.getIfPresent('m')]).toEqual([
      'second',
      undefined,
    ]);
    await Promise.all([tagged('n'), a.invalidateAll()]);
    expect(await a.getIfPresent('n')).toBeUndefined();
  });

  test('no load that races an invalidation leaves an older value', async () => {
    let version = 0;
    const load = async () => [await Promise.resolve(version), await new Promise(setImmediate)][0];
    const [a, b] = range(2).map(() =>
      open(
        load,
        CacheBuilder.newBuilder().tags(() => ['t', 'u']),
      ),
    );
    const [judge, keys] = [open(), range(10)];
    for (const round of range(40)) {
      const loads = Promise.all(keys.map((key) => (key % 2 ? a.get(key) : b.refresh(key))));
      for (let turn = 0; turn < round % 20; turn++) await judge.getIfPresent('a round trip');
      version++;
      await Promise.all([invalidateTags(judge, ['t']), loads]);
      for (const key of keys) expect((await judge.getIfPresent(key)) ?? version).toBe(version);
    }
  });
}
