// Runs one function in a process of its own, so that it meets no compiled code, type feedback or
// garbage that another measurement left behind.

import { fork } from 'node:child_process';
import { once } from 'node:events';

/** Calls the export `name` of the module at `moduleUrl` in a new process, and returns its result. */
export async function inFreshProcess(moduleUrl, name, ...args) {
  const child = fork(new URL('isolate-child.js', import.meta.url), {
    execArgv: ['--expose-gc'],
    serialization: 'advanced',
  });
  let reply;
  child.once('message', (message) => (reply = message));
  child.send({ moduleUrl: String(moduleUrl), name, args });
  const [code, signal] = await once(child, 'close');
  if (!reply) throw new Error(`${name} of ${moduleUrl} ended with ${signal ?? `code ${code}`}`);
  return reply.result;
}
