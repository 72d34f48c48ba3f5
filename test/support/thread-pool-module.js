/** The module that a loader pool imports for `buildPooled` in threads.js. */
import { getEnvironmentData } from 'node:worker_threads';
import { callSource, createScope } from './thread-scope.js';

const url = import.meta.url;
const name = new URL(url).search.slice(1);
const { source, args } = getEnvironmentData(name);

await callSource(source, { ...createScope(), name, url, isPoolThread: true }, args);
