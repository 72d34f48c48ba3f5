/**
 * Shared names. A name's handle is kept in the environment data, which every worker inherits from
 * the thread that starts it. It travels only downward, so two threads can each create a name that
 * their parent never did. Creators announce their names to each other to warn of that.
 */
import {
  BroadcastChannel,
  getEnvironmentData,
  type MessagePort,
  receiveMessageOnPort,
  type Serializable,
  setEnvironmentData,
} from 'node:worker_threads';
import { poolThread } from '../loading/pool/pool-thread.js';
import { brief } from '../support/brief.js';
import { threadLocal } from '../threads/thread-local.js';

const created = threadLocal('created names', () => ({
  names: new Set<string>(),
  channel: undefined as BroadcastChannel | undefined,
}));

/** The handle that this thread knows by `name`, if any. */
export function handleNamed(name: string): unknown {
  if (poolThread.orders?.name === name) return poolThread.orders.handle;
  return getEnvironmentData(keyOf(name));
}

/** Names a cache that this thread has created. */
export function publishName(name: string, handle: object): void {
  const channel = (created.channel ??= listen());
  // Announcements made before this moment are of caches that may since have been closed.
  for (let message; (message = receiveMessageOnPort(channel as unknown as MessagePort));) {
    warnIfRival(message.message);
  }
  setEnvironmentData(keyOf(name), handle);
  created.names.add(name);
  channel.postMessage(name);
}

/** Forgets a name whose cache has been closed everywhere. */
export function freeName(name: string): void {
  setEnvironmentData(keyOf(name), undefined as unknown as Serializable);
  created.names.delete(name);
}

function listen(): BroadcastChannel {
  const channel = new BroadcastChannel('threadcache:names');
  channel.onmessage = (event): void => warnIfRival((event as MessageEvent).data);
  channel.unref();
  return channel;
}

function warnIfRival(name: unknown): void {
  if (typeof name !== 'string' || !created.names.delete(name)) return;
  process.emitWarning(
    `Two threads have each created the shared cache ${brief(name)}, so they do not share it. ` +
      'Import the module that builds it before starting workers.',
    'threadcache',
  );
}

function keyOf(name: string): string {
  return `threadcache:shared:${name}`;
}
