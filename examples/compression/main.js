// npm start [-- FOLDER]
//
// Several request threads ask for the Brotli-compressed form of a folder's files: first with a
// private cache in each thread, then with one shared cache and a loader pool. Both runs get the same
// requests, and both are timed from a cold start. The caches are in caches.js.

import { once } from 'node:events';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
// Imported before any worker starts, so that all of them join this thread's shared cache.
import { caches } from './caches.js';
import { MAX_FILE_BYTES, chooseFiles } from './files.js';

const DEFAULT_FOLDER = fileURLToPath(new URL('../../node_modules/eslint/lib', import.meta.url));
const THREADS = 4;
const REQUESTS_PER_THREAD = 500;
const ALL_REQUESTS = THREADS * REQUESTS_PER_THREAD;
const TIME_LIMIT_MS = 7000;

const count = (number) => number.toLocaleString('en-US');
const kibibytes = (bytes) => `${count(Math.ceil(bytes / 1024))} KiB`;

/** One thread's requests. The nth file is asked for about 1/n as often as the first. */
function drawRequests(files) {
  const draw = () => files[Math.floor((files.length + 1) ** Math.random()) - 1];
  return Array.from({ length: REQUESTS_PER_THREAD }, draw);
}

/** Runs a thread for each list of requests. Returns the time, the count served and their reports. */
async function serve(cacheName, requestsByThread) {
  const start = Date.now();
  const served = new Int32Array(new SharedArrayBuffer(4));
  const showProgress = () =>
    console.log(`  ${count(Atomics.load(served, 0))} of ${count(ALL_REQUESTS)} requests served`);
  const progressTimer = setInterval(showProgress, 500);

  const reports = await Promise.all(
    requestsByThread.map(async (requests) => {
      const worker = new Worker(new URL('request-thread.js', import.meta.url), {
        workerData: { cacheName, requests, served, deadline: start + TIME_LIMIT_MS },
      });
      const [report] = await once(worker, 'message');
      return report;
    }),
  );

  const seconds = (Date.now() - start) / 1000;
  clearInterval(progressTimer);
  showProgress();
  if (served[0] < ALL_REQUESTS) console.log('  Out of time: the rest were not sent.');
  return { seconds, served: served[0], reports };
}

function chooseFilesOrExit(folder) {
  try {
    return chooseFiles(folder);
  } catch (error) {
    console.error(`${error.message}\nGive a folder with some files in it: npm start -- FOLDER`);
    return process.exit(1);
  }
}

function describeChoice(folder, { files, totalBytes, skipped, isPartial }) {
  const cutShort = files.filter((file) => file.isCutShort).length;
  console.log(`Folder: ${folder}`);
  console.log(`Files: ${count(files.length)}, ${kibibytes(totalBytes)} in all`);
  if (isPartial) console.log('  The folder has more, left out to keep this short.');
  if (cutShort > 0) console.log(`  Cut to their first ${kibibytes(MAX_FILE_BYTES)}: ${cutShort}`);
  if (skipped > 0) console.log(`  Skipped as empty or unreadable: ${count(skipped)}`);
}

function printComparison(...runs) {
  const printRow = (label, cell) =>
    console.log(label.padEnd(18) + runs.map((run) => cell(run).padStart(18)).join(''));
  console.log();
  printRow('', (run) => run.name);
  printRow('Answers verified', (run) => count(run.served));
  printRow('Compressions', (run) => count(run.compressions));
  printRow('Time', (run) => `${run.seconds.toFixed(2)} s`);
  printRow('Cache memory', (run) => kibibytes(run.bytes));
  console.log('\nEach answer was decompressed and checked against its file.');
  console.log('Cache memory is the bytes in entries. Time includes starting every thread.');
}

async function compare(folder) {
  const choice = chooseFilesOrExit(folder);
  const requests = Array.from({ length: THREADS }, () => drawRequests(choice.files));
  describeChoice(folder, choice);
  console.log(`Files asked for: ${count(new Set(requests.flat()).size)}, by ${THREADS} threads`);

  console.log('\nA private cache in each thread');
  const apart = await serve('private', requests);
  const sum = (field) => apart.reports.reduce((total, report) => total + report[field], 0);

  console.log('\nOne shared cache, with a loader pool');
  const together = await serve('shared', requests);

  printComparison(
    { name: 'Private caches', ...apart, compressions: sum('compressions'), bytes: sum('bytes') },
    {
      name: 'Shared cache',
      ...together,
      // This thread made no request, yet sees the entries and the statistics of all the others.
      compressions: caches.shared.stats().loadCount,
      bytes: caches.shared.memoryUsage().used,
    },
  );
}

// npm runs a script in the package's folder, and says in INIT_CWD where the user was.
await compare(resolve(process.env.INIT_CWD ?? '.', process.argv[2] ?? DEFAULT_FOLDER));
