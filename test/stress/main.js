import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';

const USAGE = `Usage: npm run stress -- [options]

  --seconds N        terminate threads at random for this long (default 10)
  --terminations N   or until this many have been terminated
  --seed S           chooses the options and the operations; the system chooses the timing
  --workload NAME    run only this one of test/stress/workloads
  --recovery         instead, measure how soon the other threads carry on after a death
  --limits           instead, check the limits that are too heavy for npm test (needs 12 GB)`;

function refuse(reason) {
  console.error(`${reason}\n\n${USAGE}`);
  process.exit(2);
}

function readOptions() {
  const [number, flag] = [{ type: 'string' }, { type: 'boolean' }];
  const options = { seconds: number, terminations: number, seed: number };
  try {
    return parseArgs({
      options: {
        ...options,
        workload: { type: 'string' },
        recovery: flag,
        limits: flag,
        help: flag,
      },
    }).values;
  } catch (error) {
    return refuse(error.message);
  }
}

const options = readOptions();

function wholeNumber(name, least, otherwise) {
  const text = options[name];
  if (text === undefined) return otherwise;
  if (/^\d{1,9}$/.test(text) && Number(text) >= least) return Number(text);
  return refuse(`--${name} takes a whole number from ${least} to 999999999, not "${text}".`);
}

if (options.help) {
  console.log(USAGE);
} else if (options.recovery) {
  await import('./recovery.js');
} else if (options.limits) {
  await import('./limits.js');
} else {
  const terminations = wholeNumber('terminations', 1, Infinity);
  const seconds = wholeNumber('seconds', 1, terminations === Infinity ? 10 : Infinity);
  const seed = wholeNumber('seed', 0, randomInt(1e9));
  const { SCHEDULE, WORKLOADS } = await import('./workloads/index.js');
  const workloads = options.workload === undefined ? SCHEDULE : [options.workload];
  if (!Object.hasOwn(WORKLOADS, workloads[0]))
    refuse(`--workload takes one of: ${Object.keys(WORKLOADS).join(', ')}.`);
  console.log(`Terminating threads at random, with seed ${seed}`);
  const { runTerminations } = await import('./terminations.js');
  await runTerminations({ seconds, terminations, seed, workloads });
}
