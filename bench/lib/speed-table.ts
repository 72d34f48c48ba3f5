// The commonest table: some kinds of work, each raced against its peers at each cache size.

import { barsOf } from './chart.js';
import {
  NO_TARGET,
  TARGET_COLUMNS,
  formatCount,
  formatTime,
  timeAndRatio,
  verdict,
} from './format.js';
import { inFreshProcess } from './isolate.js';
import { KEY_COUNTS, isWanted, progress } from './settings.js';
import type { Table } from './table.js';

/** The most that our time may be, as a multiple of the peer's, at each of `KEY_COUNTS`. */
type Target = [number, number];

export interface Work {
  name: string;
  /** An export of the section's module. It returns a race's times, ours as `threadcache`. */
  measure: (keyCount: number) => Promise<Record<string, number>>;
  /** By peer. */
  targets?: Record<string, Target>;
  /** A peer whose bar would dwarf the others. */
  notCharted?: string;
}

/** A target: at least `times` as fast as the peer. */
export function timesAsFast(times: number): Target {
  return timesTheTime(1 / times);
}

/** A target: at most `times` the peer's time, or `timesWhenLarge` beyond 1,000 keys. */
export function timesTheTime(times: number, timesWhenLarge = times): Target {
  return [times, timesWhenLarge];
}

function targetCells(ratios: number[], target: Target | undefined): string[] {
  if (!target) return NO_TARGET;
  const bounds = [...new Set(target)].map((bound) => `${Number(bound.toFixed(3))}×`);
  return [`≤ ${bounds.join(', ')}`, verdict(ratios.every((ratio, size) => ratio <= target[size]))];
}

/**
 * Measures each of `works` at each size, in a fresh process. Past a work's first peer, the page
 * leaves out those that have no target and are slower.
 */
export async function speedTable(moduleUrl: string, title: string, works: Work[]): Promise<Table> {
  const rows = [];
  const pageRows: string[][] = [];
  const groups = [];
  const sizes = KEY_COUNTS.map((keyCount) => `${formatCount(keyCount)} keys`);
  for (const { name, measure, targets = {}, notCharted } of works) {
    if (!isWanted(name)) continue;
    const races = [];
    for (const [size, keyCount] of KEY_COUNTS.entries()) {
      const label = `${name}, ${sizes[size]}`;
      progress(label);
      const times = await inFreshProcess(moduleUrl, measure, keyCount);
      races.push(times);
      const bars = barsOf(times, formatTime).filter((bar) => bar.label !== notCharted);
      groups.push({ label, bars });
    }
    for (const peer of Object.keys(races[0]).filter((contender) => contender !== 'threadcache')) {
      const cells = races.map((times) => timeAndRatio(times.threadcache, times[peer]));
      const ratios = races.map((times) => times.threadcache / times[peer]);
      const row = [name, peer, ...cells, ...targetCells(ratios, targets[peer])];
      rows.push(row);
      const isLeftOut = name === pageRows.at(-1)?.[0] && !targets[peer] && Math.max(...ratios) < 1;
      if (!isLeftOut) pageRows.push(row);
    }
  }
  return {
    title,
    columns: ['Work', 'Peer', ...sizes, ...TARGET_COLUMNS],
    rows,
    pageRows,
    chart: {
      title,
      caption: 'Time per call. Shorter is better. Each group has its own scale.',
      groups,
    },
  };
}
