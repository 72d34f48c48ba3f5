import { CacheBuilder } from 'threadcache';
import { audit } from '../support/audit.js';
import { withEveryDepth } from './every-depth.js';

const cache = CacheBuilder.newBuilder().build((key) => key);
const promises = [];
const { overflows } = withEveryDepth((i) => {
  promises[i] = cache.get(i);
  if (!cache.asMap().has(i)) throw new RangeError('It did not fit');
});
await Promise.allSettled(promises);
console.log(JSON.stringify({ overflows, claims: audit(cache).claims }));
