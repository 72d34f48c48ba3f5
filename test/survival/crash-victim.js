/** Runs operations in the instrumented copy, takes an image after each store, and then ends. */
import { readdirSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { scenarios, weigher } from './crash-scenarios.js';
import { camera, develop } from './images.js';

const { url, names, recoveries, skipsJournal } = workerData;
const { attach, CacheBuilder } = await import(url);
const { FakeTicker } = await import(new URL('testing.js', url));
const { internalsOf } = await import(new URL('cache/internals.js', url));

const classes = {};
for (const layer of ['store', 'memory']) {
  for (const file of readdirSync(new URL(layer, url), { recursive: true })) {
    if (file.endsWith('.js'))
      Object.assign(classes, await import(new URL(`${layer}/${file}`, url)));
  }
}
if (skipsJournal) classes.Journal.prototype.note = () => {};

async function film(handle, action) {
  const snap = camera(handle);
  const images = [snap()];
  globalThis.afterStore = () => images.push(snap());
  await action();
  globalThis.afterStore = undefined;
  if (snap()) throw new Error('A store escaped the instrumentation');
  return images.filter(Boolean);
}

async function expectingCall(name, action) {
  const [className, method] = name.split('.');
  const { prototype } = classes[className];
  const original = prototype[method];
  let wasCalled = false;
  prototype[method] = function (...args) {
    wasCalled = true;
    return original.apply(this, args);
  };
  await action();
  prototype[method] = original;
  if (!wasCalled) throw new Error(`A scenario no longer reaches ${name}`);
}

function load(key) {
  if (key === 'failing') throw new Error('The source is down');
  return 'loaded';
}

async function filmScenario({ options = (builder) => builder, prepare, act, calls }) {
  const ticker = new FakeTicker();
  const builder = CacheBuilder.newBuilder().concurrencyLevel(1).ticker(ticker);
  const cache = options(builder.onError(() => {})).build(load);
  const handle = cache.handle();
  const { store } = internalsOf(cache);
  const isWeighed = store.config.maximumWeight !== undefined;
  const tools = { ticker, store, guest: attach(handle, isWeighed ? { weigher } : {}) };
  prepare?.(cache, tools);
  const images = await film(handle, () => expectingCall(calls, () => act(cache, tools)));
  return { handle, isWeighed, images };
}

/** Films this thread's recovery from another's death. */
async function filmRecovery({ handle: original, isWeighed, image }) {
  const handle = develop(original, image);
  let cache;
  const images = await film(handle, () => {
    cache = attach(handle, isWeighed ? { weigher } : {});
    cache.cleanUp();
  });
  await cache.close();
  return images;
}

const films = [];
for (const name of names ?? []) films.push(await filmScenario(scenarios[name]));
for (const recovery of recoveries ?? []) films.push(await filmRecovery(recovery));
parentPort.postMessage(films);
