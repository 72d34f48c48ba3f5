// Worker threads for the sections that need them. A thread runs one export of a module, which sets
// things up and returns the function that answers requests.

import { once } from 'node:events';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';
import { type Call, makeCall } from './isolate.js';

export type Ask<Request, Answer> = (request: Request) => Promise<Answer>;
type Answerer<Request, Answer> = (request: Request) => Answer | Promise<Answer>;

/** Resolves, once the thread is ready, to `ask(request)`. Ask it one thing at a time. */
export async function startThread<Args extends unknown[], Request, Answer>(
  moduleUrl: string,
  prepare: (...args: Args) => Answerer<Request, Answer> | Promise<Answerer<Request, Answer>>,
  ...args: Args
): Promise<Ask<Request, Answer>> {
  const benchThread: Call = { moduleUrl, name: prepare.name, args };
  const worker = new Worker(new URL(import.meta.url), { workerData: { benchThread } });
  await once(worker, 'message');
  return async (request) => {
    worker.postMessage(request);
    const [answer] = (await once(worker, 'message')) as [Answer];
    return answer;
  };
}

// Not awaited at the top level: the module that it imports is waiting for this one.
async function serve(call: Call): Promise<void> {
  const answer = (await makeCall(call)) as Answerer<unknown, unknown>;
  parentPort?.on('message', async (request: unknown) =>
    parentPort?.postMessage(await answer(request)),
  );
  parentPort?.postMessage('ready');
}

const call = (workerData as { benchThread?: Call } | null)?.benchThread;
if (!isMainThread && call) void serve(call);
