/**
 * The shared names that this thread keeps. A name's handle is in the environment data, which a
 * worker inherits from the thread that starts it. Unless the name was inherited, it is also offered
 * to all other threads (siblings.ts): a parent outlives its workers, so its offer covers them.
 *
 * A thread keeps a name, even after closing its own objects, until the cache is retired: closed by
 * every thread, or replaced. Then it lets go of the handle, so that the memory can be freed.
 */
import { clearInterval } from 'node:timers';
import {
  getEnvironmentData,
  isMainThread,
  type MessagePort,
  receiveMessageOnPort,
  type Serializable,
  setEnvironmentData,
} from 'node:worker_threads';
import { releaseBytes } from '../memory/buffer-budget.js';
import type { Roster } from '../memory/roster.js';
import { backgroundInterval, withoutContext } from '../support/no-context.js';
import { acrossRealms } from '../threads/thread-local.js';
import { answerFromThread, forgetInAnsweringThread } from './answering-thread.js';
import { discardPort } from './ports.js';
import { withdrawName } from './rivals.js';
import {
  answerFromEventLoop,
  askSiblings,
  isRetired,
  type Lookup,
  type NamedHandle,
  type Offer,
  openRegisterPort,
} from './siblings.js';

const REGISTER_KEY = 'threadcache:register';
const UNUSED_CHECK_MS = 1000;

/** Has objects open under a name. A thread has one for each realm that built the name. */
export interface NameUser {
  onNameLost(): void;
}

interface KeptName {
  id: string;
  /** The first and the newest. Any between would keep a whole test file in memory, under Jest. */
  users: NameUser[];
  /** Set if this thread answers for the name from its own event loop. */
  port?: MessagePort;
  /** Set while this thread has closed its objects, and others have not. */
  closed?: { roster: Roster; timer: NodeJS.Timeout };
}

const kept = acrossRealms('names', () => new Map<string, KeptName>());
const register = acrossRealms('register', (): { port?: MessagePort } => ({}));

/** Finds the cache of this name on any thread, or claims the name. */
export function findName(name: string): Lookup {
  return askSiblings(name, () => findHere(name));
}

/** Keeps a name until its cache is retired, and offers it on `port` if there is one. */
export function keepName(handle: NamedHandle, port?: MessagePort, user?: NameUser): void {
  const { name, id, retirement } = handle;
  if ((storedHandle(name)?.id ?? id) !== id) forgetName(name);
  let entry = kept.get(name);
  if (!entry) {
    kept.set(name, (entry = { id, users: [] }));
    forgetAfter(Atomics.waitAsync(retirement, 0, 0).value, name, id);
  }
  if (user && !entry.users.includes(user)) {
    entry.users[1]?.onNameLost();
    entry.users.splice(1, 1, user);
  }
  clearInterval(entry.closed?.timer);
  entry.closed = undefined;
  if (port && isMainThread) answerFromEventLoop({ handle, port: (entry.port = port) });
  else if (port) answerFromThread({ handle, port });
  setEnvironmentData(keyOf(name), handle);
}

/** Call when the last of a user's objects has gone. */
export function leaveName(name: string, user: NameUser, roster: Roster): void {
  const entry = liveHandle(name) && kept.get(name);
  if (!entry?.users.includes(user)) return;
  entry.users = entry.users.filter((other) => other !== user);
  if (entry.users.length > 0 || getEnvironmentData(REGISTER_KEY)) return;
  // The other threads may end without closing it, and nothing would say so.
  const timer = backgroundInterval(() => roster.retireIfUnused(), UNUSED_CHECK_MS);
  entry.closed = { roster, timer };
}

/** Has the main thread keep every name that a worker creates from now on. */
export function keepWorkersNames(): void {
  if (!isMainThread || register.port) return;
  setEnvironmentData(REGISTER_KEY, true);
  register.port = openRegisterPort();
  register.port?.on('message', keepOffer).unref();
}

function findHere(name: string): NamedHandle | undefined {
  for (let sent; register.port && (sent = receiveMessageOnPort(register.port));) {
    keepOffer(sent.message as Offer);
  }
  kept.get(name)?.closed?.roster.retireIfUnused();
  return liveHandle(name);
}

function keepOffer({ handle, port }: Offer): void {
  if (isRetired(handle) || liveHandle(handle.name)) discardPort(port);
  else keepName(handle, port);
}

/** The handle in the environment data. One that has been retired is forgotten. */
function liveHandle(name: string): NamedHandle | undefined {
  const handle = storedHandle(name);
  return handle && isRetired(handle) ? void forgetName(name) : handle;
}

function storedHandle(name: string): NamedHandle | undefined {
  return getEnvironmentData(keyOf(name)) as NamedHandle | undefined;
}

/** A function of its own, so that the wait holds no part of the cache. */
function forgetAfter(retired: unknown, name: string, id: string): void {
  void withoutContext(async () => {
    await retired;
    if (kept.get(name)?.id === id) forgetName(name);
  });
}

function forgetName(name: string): void {
  const entry = kept.get(name);
  kept.delete(name);
  releaseBytes(storedHandle(name)?.regions.reduce((sum, part) => sum + part.byteLength, 0) ?? 0);
  setEnvironmentData(keyOf(name), undefined as unknown as Serializable);
  forgetInAnsweringThread(keyOf(name));
  withdrawName(name);
  if (entry?.port) discardPort(entry.port);
  clearInterval(entry?.closed?.timer);
  for (const user of entry?.users ?? []) user.onNameLost();
}

function keyOf(name: string): string {
  return `threadcache:shared:${name}`;
}
