/** Starts threads until one is refused. After another has ended, a new one gets its slot. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { CacheBuilder } from 'threadcache';
import { Precompiled } from './precompile.js';

const program = new Precompiled(new URL('joining-thread.js', import.meta.url));
const cache = CacheBuilder.newBuilder().build();
const workers = [];

async function join() {
  workers.push(program.start({ handle: cache.handle() }));
  return (await once(workers.at(-1), 'message'))[0];
}

for (let threads = 1; threads < 1024; threads++) assert.equal(await join(), threads);
assert.equal(await join(), 'LIMIT_EXCEEDED');
await workers[500].terminate();
assert.equal(await join(), 1024);
console.log('all joined, the next was refused, and a slot was reused');
process.exit();
