// npm run bench -- [section ...] [--row TEXT] [--traces DIR] [--profile DIR] [--quick] [--publish]
//
// A section is a module in this folder whose default export measures something and returns the
// tables of lib/table.ts. It is compiled beforehand, so that no loader runs beside what is timed.

import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { callInFreshProcess } from './lib/isolate.js';
import { publish } from './lib/publish.js';
import { describeMachine, summariseTargets, toText } from './lib/report.js';
import type { Outcome } from './lib/table.js';

const SECTIONS = [
  'documents',
  'in-use',
  'hits',
  'writes',
  'threads',
  'loads',
  'hit-rates',
  'policies',
  'memory',
  'options',
  'large-values',
  'tags',
  'snapshots',
  'redis',
  'tiered',
  'startup',
  'latency',
  'scale',
  'clean-up',
];

const USAGE = `Usage: npm run bench -- [section ...] [--row TEXT] [--traces DIR] [--profile DIR] [--quick] [--publish]

  section        any of ${SECTIONS.join(', ')}
  --row TEXT     in the tables of speeds, only the rows whose names contain this text
  --traces DIR   also measure hit rates on the traces (NAME.txt.gz) in this folder
  --profile DIR  write a CPU profile of each process into this folder
  --quick        a smoke run, too short for its figures to mean anything
  --publish      write the tables into docs/performance.md, and draw its charts`;

function refuse(reason: string): never {
  console.error(`${reason}\n\n${USAGE}`);
  process.exit(2);
}

function readArguments() {
  const flag = { type: 'boolean' } as const;
  const text = { type: 'string' } as const;
  try {
    return parseArgs({
      allowPositionals: true,
      options: { row: text, traces: text, profile: text, quick: flag, publish: flag, help: flag },
    });
  } catch (error) {
    return refuse((error as Error).message);
  }
}

const { values: options, positionals: named } = readArguments();
if (options.help) {
  console.log(USAGE);
  process.exit();
}
for (const name of named) if (!SECTIONS.includes(name)) refuse(`There is no section "${name}".`);
for (const option of ['quick', 'row', 'profile'] as const) {
  if (options[option] && options.publish) refuse(`A run with --${option} cannot be published.`);
}
// npm runs a script in the package's folder, and says in INIT_CWD where the user was.
const userFolder = process.env.INIT_CWD ?? '.';
if (options.row) process.env.BENCH_ROW = options.row;
if (options.profile) process.env.BENCH_PROFILES = resolve(userFolder, options.profile);
if (options.quick) process.env.BENCH_QUICK = '1';
if (options.traces !== undefined) {
  const folder = resolve(userFolder, options.traces);
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
    refuse(`--traces takes a folder, and ${folder} is not one.`);
  }
  process.env.BENCH_TRACES = folder;
}

const sections = named.length > 0 ? [...new Set(named)] : SECTIONS;
const allTables: Outcome[] = [];
const failed: string[] = [];
console.log(`${describeMachine()}${options.quick ? ' A smoke run: ignore the figures.' : ''}\n`);

for (const [index, section] of sections.entries()) {
  console.error(
    `[${index + 1}/${sections.length}] ${section}, at ${Math.round(process.uptime())} s`,
  );
  let tables;
  try {
    tables = (await callInFreshProcess(
      new URL(`${section}.js`, import.meta.url),
      'default',
      [],
    )) as Outcome[];
  } catch (error) {
    console.error(`The section ${section} failed: ${(error as Error).message}\n`);
    failed.push(section);
    continue;
  }
  for (const table of tables) console.log(`\n${toText(table)}`);
  console.log();
  allTables.push(...tables);
  if (options.publish) await publish(section, tables);
}

console.log(summariseTargets(allTables));
console.log(`Finished in ${Math.round(process.uptime())} s.`);
if (failed.length > 0) {
  console.error(`These sections failed: ${failed.join(', ')}.`);
  process.exitCode = 1;
}
