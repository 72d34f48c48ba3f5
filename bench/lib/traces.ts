// Access traces for measuring hit rates.

import { existsSync, readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { quick } from './settings.js';
import { zipfRanks } from './workload.js';

/** A size of cache, with Guava's and Caffeine's hit rates at that size where they are known. */
export interface Case {
  maximumSize: number;
  guava?: number;
  caffeine?: number;
}

export interface Trace {
  name: string;
  requests: string[];
  cases: Case[];
}

const TRACE_SUFFIX = '.txt.gz';

function lines(text: string): string[] {
  return text.split(/\r?\n/).filter((line) => line !== '');
}

function readReference(folder: string): (Case & { trace: string })[] {
  const path = join(folder, 'reference.tsv');
  if (!existsSync(path)) return [];
  return lines(readFileSync(path, 'utf8'))
    .slice(1)
    .map((line) => {
      const [trace, ...fields] = line.split('\t');
      const [maximumSize, guava, caffeine] = fields.map(Number);
      if (![maximumSize, guava, caffeine].every(Number.isFinite)) {
        throw new Error(`${path} needs trace, maximumSize, guava and caffeine, but has "${line}"`);
      }
      return { trace, maximumSize, guava, caffeine };
    });
}

/** For a trace with no reference: room for 5% and for 25% of its distinct keys. */
function defaultCases(requests: string[]): Case[] {
  const distinctKeys = new Set(requests).size;
  return [0.05, 0.25].map((share) => ({ maximumSize: Math.ceil(distinctKeys * share) || 1 }));
}

/** The folder's traces, one key to a line, read one at a time. */
export function* recordedTraces(folder: string): Generator<Trace> {
  const files = readdirSync(folder).filter((file) => file.endsWith(TRACE_SUFFIX));
  if (files.length === 0) throw new Error(`${folder} has no traces, named NAME${TRACE_SUFFIX}`);
  const reference = readReference(folder);
  for (const file of files.sort()) {
    const name = file.slice(0, -TRACE_SUFFIX.length);
    const requests = lines(gunzipSync(readFileSync(join(folder, file))).toString());
    const cases = reference.filter(({ trace }) => trace === name);
    yield { name, requests, cases: cases.length > 0 ? cases : defaultCases(requests) };
  }
}

export function* syntheticTraces(): Generator<Trace> {
  const length = quick ? 30_000 : 300_000;
  const keyCount = 50_000;
  const nextRank = zipfRanks(keyCount);
  const keyAt: Record<string, (time: number) => number> = {
    Zipf: () => nextRank(),
    Loop: (time) => time % 6000,
    // Every 30,000 requests end with 10,000 keys that are never asked for again.
    'Zipf with scans': (time) => (time % 30_000 < 20_000 ? nextRank() : keyCount + time),
    // Five times over, a new set of keys takes the place of the old.
    'Shifting popularity': (time) => nextRank() + keyCount * Math.floor((6 * time) / length),
  };
  for (const [name, key] of Object.entries(keyAt)) {
    const requests = Array.from({ length }, (_, time) => String(key(time)));
    yield { name, requests, cases: [{ maximumSize: 500 }, { maximumSize: 5000 }] };
  }
}
