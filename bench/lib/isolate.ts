// Runs one function in a process of its own, so that it meets no compiled code, type feedback or
// garbage that another measurement left behind.

import { fork } from 'node:child_process';
import { once } from 'node:events';

/** A call of a module's export, in a form that can be sent to a process or a thread. */
export interface Call {
  moduleUrl: string;
  name: string;
  args: unknown[];
}

export async function makeCall({ moduleUrl, name, args }: Call): Promise<unknown> {
  const module = (await import(moduleUrl)) as Record<string, (...args: unknown[]) => unknown>;
  return module[name](...args);
}

/** Calls `measure`, which the module at `moduleUrl` exports under its own name, in a new process. */
export function inFreshProcess<Args extends unknown[], Result>(
  moduleUrl: string | URL,
  measure: (...args: Args) => Result,
  ...args: Args
): Promise<Awaited<Result>> {
  return callInFreshProcess(moduleUrl, measure.name, args) as Promise<Awaited<Result>>;
}

/** The same by name, for a module that this process has not imported. */
export async function callInFreshProcess(
  moduleUrl: string | URL,
  name: string,
  args: unknown[],
): Promise<unknown> {
  const profiles = process.env.BENCH_PROFILES;
  const child = fork(new URL('isolate-child.js', import.meta.url), {
    execArgv: ['--expose-gc', ...(profiles ? ['--cpu-prof', `--cpu-prof-dir=${profiles}`] : [])],
    serialization: 'advanced',
  });
  let reply: { result: unknown } | undefined;
  child.once('message', (message: typeof reply) => (reply = message));
  child.send({ moduleUrl: String(moduleUrl), name, args } satisfies Call);
  const [code, signal] = (await once(child, 'close')) as [number | null, string | null];
  if (!reply) throw new Error(`${name} of ${moduleUrl} ended with ${signal ?? `code ${code}`}`);
  return reply.result;
}
