import { beforeEach, describe, expect, test } from 'vitest';
import { hasServer } from '../support/servers.js';
import { openFirstRelease } from './first-release.js';
import { eventually, gatedLoader, openRedis, unique, useRedis } from './helpers.js';

describe.skipIf(!hasServer('redis-server'))('beside a process of the first release', () => {
  const redis = useRedis();
  let old, current;
  beforeEach(async () => {
    const options = { url: redis.url, prefix: unique() };
    [old, current] = [await openFirstRelease(options), openRedis(options)];
  });

  test("each reads the other's entries, and hears its writes", async () => {
    await old.get('a', () => 'by old');
    await current.get('b', () => 'by current');
    expect([await current.getIfPresent('a'), await old.get('b')]).toEqual(['by old', 'by current']);
    await old.put('b', 'put by old');
    await current.put('a', 'put by current');
    await eventually(() => current.getIfPresent('b')).toBe('put by old');
    await eventually(() => old.get('a')).toBe('put by current');
    expect(old.local.has('b')).toBe(true);
    await old.invalidate('a');
    await eventually(() => current.getIfPresent('a')).toBeUndefined();
    await current.invalidateAll();
    await eventually(() => old.get('b')).toBeUndefined();
    expect(current.errors).toEqual([]);
  });

  test("each respects the other's lease", async () => {
    const [ours, theirs] = [gatedLoader(), gatedLoader()];
    const loads = [current.get('a', ours.load), old.get('b', theirs.load)];
    await Promise.all([ours.started, theirs.started]);
    loads.push(current.get('b', () => 'loaded twice'));
    expect(await old.get('a', () => 'loaded twice')).toBe('busy');
    ours.finish('a');
    theirs.finish('b');
    expect(await Promise.all(loads)).toEqual(['a', 'b', 'b']);
  });

  test("a write by each beats the other's load", async () => {
    const [ours, theirs] = [gatedLoader(), gatedLoader()];
    const loads = [current.get('a', ours.load), old.get('b', theirs.load)];
    await Promise.all([ours.started, theirs.started]);
    await Promise.all([old.invalidate('a'), current.invalidate('b')]);
    ours.finish('stale');
    theirs.finish('stale');
    await Promise.all(loads);
    expect([await current.getIfPresent('a'), await old.get('b')]).toEqual([undefined, undefined]);
  });
});
