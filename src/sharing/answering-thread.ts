/**
 * A worker may be busy, or parked by its pool with its event loop stopped. So a small thread of its
 * own answers for the names that it offers, and ends with it. The main thread has none.
 */
import { Worker } from 'node:worker_threads';
import { reasonOf } from '../support/brief.js';
import { withoutContext } from '../support/no-context.js';
import { acrossRealms } from '../threads/thread-local.js';
import { discardPort } from './ports.js';
import { NAME_CHANNEL_PREFIX, type Offer, Progress } from './siblings.js';

/**
 * Source text, so that it works from any bundle. It answers as `answerFromEventLoop` does. An idle
 * thread never collects garbage, so having let go of a cache it does as `collectGarbage` does. That
 * holds up answers, so small caches wait for a lull.
 */
const SOURCE = `
const { BroadcastChannel, parentPort, setEnvironmentData } = require('node:worker_threads');
const collection = setTimeout(collect, 200);
let releasedBytes = 0;

function openPort(channelName) {
  const channel = new BroadcastChannel(channelName);
  return channel[Object.getOwnPropertySymbols(channel).find((key) => key.description === 'kHandle')];
}

function collect() {
  if (releasedBytes === 0) return;
  releasedBytes = 0;
  globalThis.gc ??= borrowCollector();
  globalThis.gc?.();
}

function borrowCollector() {
  const collectorOfNewContext = () => require('node:vm').runInNewContext('globalThis.gc');
  let collector = collectorOfNewContext();
  if (collector) return collector;
  try {
    require('node:v8').setFlagsFromString('--expose-gc');
    collector = collectorOfNewContext();
    require('node:v8').setFlagsFromString('--no-expose-gc');
  } catch {}
  return collector;
}

function collectSoon(sizeBytes) {
  releasedBytes += Math.max(sizeBytes, 2 ** 20);
  if (releasedBytes < 2 ** 26) collection.refresh();
  else setTimeout(collect, 10);
}

function answerUntilRetired({ handle, port }) {
  port.on('message', (question) => {
    if (Atomics.load(handle.retirement, 0) !== 0) return Atomics.notify(handle.retirement, 0);
    if (!question) return;
    const { replyChannel, progress } = question;
    if (Atomics.compareExchange(progress, 0, ${Progress.ASKED}, ${Progress.TAKEN})) return;
    const sender = openPort(replyChannel);
    const port = openPort('${NAME_CHANNEL_PREFIX}' + JSON.stringify(handle.name));
    sender.postMessage({ handle: { ...handle, isFromSibling: true }, port }, [port]);
    sender.close();
    Atomics.store(progress, 0, ${Progress.ANSWERED});
    Atomics.notify(progress, 0);
  });
  Promise.resolve(Atomics.waitAsync(handle.retirement, 0, 0).value).then(() => {
    collectSoon(handle.regions.reduce((sum, region) => sum + region.byteLength, 0));
    handle = undefined;
    port.removeAllListeners('message').close();
  });
}

parentPort.on('message', ({ offer, inheritedKey }) => {
  if (offer) return answerUntilRetired(offer);
  setEnvironmentData(inheritedKey, undefined);
  collectSoon(0);
});
`;

const answering = acrossRealms('answering thread', (): { worker?: Worker } => ({}));

/** Moves the offer's port there. Questions wait in the port while the thread starts. */
export function answerFromThread(offer: Offer): void {
  try {
    answering.worker ??= withoutContext(start);
    answering.worker.postMessage({ offer }, [offer.port]);
  } catch (error) {
    discardPort(offer.port);
    warnOfFailure(error);
  }
}

/** Like any worker, the thread has a copy of the environment data from when it started. */
export function forgetInAnsweringThread(inheritedKey: string): void {
  answering.worker?.postMessage({ inheritedKey });
}

function start(): Worker {
  // With no flags and no environment, the application's preloads do not run there.
  const worker = new Worker(SOURCE, {
    eval: true,
    name: 'threadcache names',
    execArgv: [],
    env: {},
    stdout: true,
    stderr: true,
    resourceLimits: { maxYoungGenerationSizeMb: 2, codeRangeSizeMb: 16 },
  });
  worker.on('error', warnOfFailure).unref();
  return worker;
}

function warnOfFailure(error: unknown): void {
  answering.worker = undefined;
  process.emitWarning(
    `Other threads cannot find this thread's shared caches: ${reasonOf(error)}. Build them on ` +
      'the main thread before it starts workers.',
    'threadcache',
  );
}
