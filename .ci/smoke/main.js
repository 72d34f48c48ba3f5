// Run against the installed package: three threads ask for the same keys, and a pool loads each once.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { isMainThread, parentPort, threadId, Worker } from 'node:worker_threads';
import { lengths } from './lengths.js';

const keys = Array.from({ length: 200 }, (_, length) => 'x'.repeat(length));

async function ask() {
  return { threadId, values: await Promise.all(keys.map((key) => lengths.get(key))) };
}

async function askOnAWorker() {
  return (await once(new Worker(new URL(import.meta.url)), 'message'))[0];
}

if (isMainThread) {
  const answers = await Promise.all([askOnAWorker(), askOnAWorker(), ask()]);
  const askers = answers.map((answer) => answer.threadId);
  for (const { values } of answers) assert.deepEqual(values, answers[0].values);
  for (const [index, value] of answers[0].values.entries()) {
    assert.equal(value.length, index);
    assert.ok(!askers.includes(value.threadId), 'a load ran outside the pool');
  }
  console.log(`${askers.length} threads got the same ${keys.length} loads from the pool`);
} else {
  parentPort.postMessage(await ask());
}
