/** Runs operations in the instrumented copy, takes an image after each store, and then ends. */
import { readdirSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { scenarios, weigher } from './crash-scenarios.js';
import { camera, develop } from './images.js';

const { url, names, recoveries, skipsJournal } = workerData;
const { attach, CacheBuilder, invalidateTags } = await import(url);
const { FakeTicker } = await import(new URL('testing.js', url));
const { loadSnapshot, saveSnapshot } = await import(new URL('snapshot.js', url));
const { internalsOf } = await import(new URL('cache/internals.js', url));

const classes = {};
for (const folder of ['store', 'memory', 'loading/claims']) {
  for (const file of readdirSync(new URL(folder, url), { recursive: true })) {
    if (!file.endsWith('.js')) continue;
    Object.assign(classes, await import(new URL(`${folder}/${file}`, url)));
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
  return key.length > 256 ? 'loaded'.repeat(1000) : 'loaded';
}

function loadAll(keys) {
  return keys.filter((key) => key !== 'failing').map((key) => [key, load(key)]);
}

async function filmScenario({ options = (builder) => builder, prepare, act, calls }) {
  const ticker = new FakeTicker();
  const builder = CacheBuilder.newBuilder().concurrencyLevel(1).ticker(ticker);
  const cache = options(builder.onError(() => {})).build({ load, loadAll });
  const handle = cache.handle();
  const { store } = internalsOf(cache);
  const isWeighed = store.config.maximumWeight !== undefined;
  const tools = {
    ticker,
    store,
    invalidateTags,
    // The folder of the instrumented copy is removed when the tests end.
    save: () => saveSnapshot(cache, new URL('crash.snapshot', url)),
    restore: () => loadSnapshot(cache, new URL('crash.snapshot', url)),
    guest: attach(handle, isWeighed ? { weigher } : {}),
  };
  await prepare?.(cache, tools);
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
