// npm run bench -- [section ...] [--traces DIR] [--quick] [--publish]
//
// A section is a module in this folder whose default export measures something and returns tables:
// { title, columns, rows, note?, chart?, id? }, or { title, skipped } with the reason.

import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { inFreshProcess } from './lib/isolate.js';
import { publish } from './lib/publish.js';
import { describeMachine, summariseTargets, toText } from './lib/report.js';

const SECTIONS = [
  'hits',
  'writes',
  'threads',
  'loads',
  'hit-rates',
  'memory',
  'options',
  'large-values',
  'redis',
  'tiered',
  'startup',
  'latency',
  'scale',
  'clean-up',
];

const USAGE = `Usage: npm run bench -- [section ...] [--traces DIR] [--quick] [--publish]

  section       any of ${SECTIONS.join(', ')}
  --traces DIR  also measure hit rates on the traces (NAME.txt.gz) in this folder
  --quick       a smoke run, too short for its figures to mean anything
  --publish     write the tables into docs/performance.md, and draw its charts`;

function refuse(reason) {
  console.error(`${reason}\n\n${USAGE}`);
  process.exit(2);
}

function readArguments() {
  const flag = { type: 'boolean' };
  try {
    return parseArgs({
      allowPositionals: true,
      options: { traces: { type: 'string' }, quick: flag, publish: flag, help: flag },
    });
  } catch (error) {
    return refuse(error.message);
  }
}

const { values: options, positionals: named } = readArguments();
if (options.help) {
  console.log(USAGE);
  process.exit();
}
for (const name of named) if (!SECTIONS.includes(name)) refuse(`There is no section "${name}".`);
if (options.quick && options.publish) refuse('The figures of a --quick run cannot be published.');
if (options.quick) process.env.BENCH_QUICK = '1';
if (options.traces !== undefined) {
  // npm runs a script in the package's folder, and says in INIT_CWD where the user was.
  const folder = resolve(process.env.INIT_CWD ?? '.', options.traces);
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
    refuse(`--traces takes a folder, and ${folder} is not one.`);
  }
  process.env.BENCH_TRACES = folder;
}

const sections = named.length > 0 ? [...new Set(named)] : SECTIONS;
const allTables = [];
const failed = [];
console.log(`${describeMachine()}${options.quick ? ' A smoke run: ignore the figures.' : ''}\n`);

for (const [index, section] of sections.entries()) {
  console.error(
    `[${index + 1}/${sections.length}] ${section}, at ${Math.round(process.uptime())} s`,
  );
  let tables;
  try {
    tables = await inFreshProcess(new URL(`${section}.js`, import.meta.url), 'default');
  } catch (error) {
    console.error(`The section ${section} failed: ${error.message}\n`);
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
