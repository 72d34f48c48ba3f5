// Attaches to each cache it is sent, reports what it reads there, and writes it back.
import { parentPort } from 'node:worker_threads';
import { attach } from 'threadcache';
import { classes, jsonCodec, portrait } from './fixtures.js';

const OPTIONS = { classes: { classes }, codec: { codec: jsonCodec }, none: {} };

parentPort.on('message', async ({ handle, options, keys, put }) => {
  const cache = attach(handle, OPTIONS[options]);
  const portraits = keys.map((key) => {
    try {
      const value = cache.getIfPresent(key);
      if (value !== undefined) cache.put(['echo', key], value);
      return portrait(value);
    } catch (error) {
      return `${error.code}: ${error.message}`;
    }
  });
  if (put) cache.put(...put);
  await cache.close();
  parentPort.postMessage(portraits);
});
