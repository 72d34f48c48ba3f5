/** `getAllPresent` and `getAll`. */
import { type LocatedKey, USUAL_TERMS } from '../../loading/terms.js';
import { Counter } from '../../memory/roster.js';
import type { Core } from '../core.js';

/** One distinct key of a bulk call, as it was first mentioned. */
interface Slot<K, V> {
  located: LocatedKey<K>;
  value: V | undefined;
}

export function getAllPresent<K, V>(core: Core<K, V>, keys: K[]): Map<K, V> {
  return toMap(readAll(core, keys));
}

export async function getAll<K, V>(
  core: Core<K, V>,
  keys: K[],
  signal?: AbortSignal,
): Promise<Map<K, V>> {
  const slots = readAll(core, keys);
  const missing = slots.filter((slot) => slot.value === undefined);
  if (missing.length > 0) {
    const values = await core.loads.getAll(
      missing.map((slot) => slot.located),
      signal,
    );
    missing.forEach((slot, i) => (slot.value = values[i]));
  }
  return toMap(slots);
}

/** Each mention of a key is an access, but a key counts once in the statistics. */
function readAll<K, V>(core: Core<K, V>, keys: K[]): Slot<K, V>[] {
  const slots = new Map<string, Slot<K, V>>();
  const dueKeys: LocatedKey<K>[] = [];
  for (const located of keys.map((key) => core.locate(key))) {
    const name = located.packet.text();
    const isRepeat = slots.has(name);
    const value = core.reads.read(located.key, undefined, isRepeat ? [] : dueKeys);
    if (isRepeat) continue;
    slots.set(name, { located, value });
    core.store.roster.count(value === undefined ? Counter.MISSES : Counter.HITS, 1);
  }
  if (dueKeys.length > 0) {
    core.reloadAll(dueKeys, USUAL_TERMS, true).forEach((value, i) => {
      const slot = slots.get(dueKeys[i].packet.text());
      if (slot && value !== undefined) slot.value = value;
    });
  }
  return [...slots.values()];
}

function toMap<K, V>(slots: Slot<K, V>[]): Map<K, V> {
  const map = new Map<K, V>();
  for (const { located, value } of slots) if (value !== undefined) map.set(located.key, value);
  return map;
}
