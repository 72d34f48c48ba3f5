/** All threads save to one file and load from it. It must always be whole, and hold only whole values. */
import { mkdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { attach, CacheBuilder } from 'threadcache';
import { seededRandom, valuesFor } from '../values.js';

const KEYS = 200;

export const BOOKS = {};
/** Time to get well into a save or a load. */
export const LONGEST_LIFE_MS = 60;

const folderOf = ({ seed }) => `${tmpdir()}/threadcache-stress-${process.pid}-${seed}`;
const pathOf = (plan) => `${folderOf(plan)}/snapshot`;
const tags = (key) => (key % 3 ? [] : [`group ${key % 7}`]);
/** Only the threads of this workload pay for the import. */
const snapshots = () => import('threadcache/snapshot');

export function build(plan) {
  mkdirSync(folderOf(plan));
  const random = seededRandom(plan.seed);
  const builder = CacheBuilder.newBuilder()
    .concurrencyLevel(2 ** random(3))
    .tags(tags);
  return (random(2) ? builder.maximumBytes(plan.limitBytes) : builder).build();
}

export function join({ handle, plan, random, follow }) {
  const cache = attach(handle, { tags });
  const { valueFor, versionOf } = valuesFor(plan);
  const imported = snapshots();
  let isTransferring = false;

  function transfer() {
    if (isTransferring) return;
    isTransferring = true;
    const name = random(2) ? 'saveSnapshot' : 'loadSnapshot';
    const transferred = imported.then((functions) => functions[name](cache, pathOf(plan)));
    follow(transferred.then(() => (isTransferring = false)));
  }

  function read() {
    const key = random(KEYS);
    const value = cache.getIfPresent(key);
    if (value !== undefined) versionOf(key, value);
  }

  function put() {
    const key = random(KEYS);
    cache.put(key, valueFor(key, random(1e6)));
  }

  const invalidate = () => (random(20) ? cache.invalidate(random(KEYS)) : cache.invalidateAll());
  return {
    cache,
    operations: [
      [transfer, 2],
      [read, 4],
      [put, 3],
      [invalidate, 1],
    ],
  };
}

export async function check(cache, plan) {
  const { versionOf } = valuesFor(plan);
  cache.invalidateAll();
  await (await snapshots()).loadSnapshot(cache, pathOf(plan));
  for (const [key, value] of cache.asMap()) versionOf(key, value);
  rmSync(folderOf(plan), { recursive: true });
}
