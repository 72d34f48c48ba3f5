// The commonest table: some kinds of work, each raced against its peers at each cache size.

import { barsOf } from './chart.js';
import {
  NO_TARGET,
  TARGET_COLUMNS,
  atLeast,
  atMost,
  compareTimes,
  formatCount,
  formatTime,
} from './format.js';
import { inFreshProcess } from './isolate.js';
import { KEY_COUNTS, progress } from './settings.js';

/** A target: at least `times` as fast as the peer. */
export function timesAsFast(times) {
  return (ourNs, peerNs) => atLeast(peerNs / ourNs, times, '× as fast');
}

/** A target: at most `times` the peer's time, or `timesWhenLarge` beyond 1,000 keys. */
export function timesTheTime(times, timesWhenLarge = times) {
  return (ourNs, peerNs, keyCount) =>
    atMost(ourNs / peerNs, keyCount > 1000 ? timesWhenLarge : times, '× the time');
}

/**
 * Measures each of `works`: `{ name, measure, targets?, notCharted? }`. `measure(keyCount)` is an
 * export of `moduleUrl`, runs in a fresh process, and returns a race's times, ours as `threadcache`.
 * `targets` are by peer. `notCharted` names a peer whose bar would dwarf the others.
 */
export async function speedTable(moduleUrl, title, works) {
  const rows = [];
  const groups = [];
  for (const { name, measure, targets = {}, notCharted } of works) {
    for (const keyCount of KEY_COUNTS) {
      const label = `${name}, ${formatCount(keyCount)} keys`;
      progress(label);
      const times = await inFreshProcess(moduleUrl, measure.name, keyCount);
      const { threadcache: ourNs, ...peers } = times;
      for (const [peer, peerNs] of Object.entries(peers)) {
        rows.push([
          name,
          formatCount(keyCount),
          formatTime(ourNs),
          peer,
          formatTime(peerNs),
          compareTimes(ourNs, peerNs),
          ...(targets[peer]?.(ourNs, peerNs, keyCount) ?? NO_TARGET),
        ]);
      }
      const bars = barsOf(times, formatTime).filter((bar) => bar.label !== notCharted);
      groups.push({ label, bars });
    }
  }
  return {
    title,
    columns: ['Work', 'Keys', 'threadcache', 'Peer', 'Its time', 'Ratio', ...TARGET_COLUMNS],
    rows,
    chart: {
      title,
      caption: 'Time per call. Shorter is better. Each group has its own scale.',
      groups,
    },
  };
}
