/** Warns when threads end up with two caches of one name. */
import { BroadcastChannel } from 'node:worker_threads';
import { brief } from '../support/brief.js';
import { monotonicMs } from '../support/clock.js';
import { withoutContext } from '../support/no-context.js';
import { threadLocal } from '../threads/thread-local.js';

interface Announcement {
  name: string;
  createdAtMs: number;
}

const announced = threadLocal('announced names', () => ({
  createdAtMs: new Map<string, number>(),
  channel: undefined as BroadcastChannel | undefined,
}));

/** `why` is a sentence that gives the cause and the remedy. */
export function warnOfRival(name: string, why: string): void {
  process.emitWarning(
    `Two threads have each created the shared cache ${brief(name)}, so they do not share it. ${why}`,
    'threadcache',
  );
}

/** For runtimes where a thread cannot ask its siblings: an earlier creator hears this, and warns. */
export function announceName(name: string): void {
  // It listens first, so that it misses no announcement with a later time.
  announced.channel ??= withoutContext(listen);
  const createdAtMs = monotonicMs();
  announced.createdAtMs.set(name, createdAtMs);
  announced.channel.postMessage({ name, createdAtMs } satisfies Announcement);
}

export function withdrawName(name: string): void {
  announced.createdAtMs.delete(name);
}

function listen(): BroadcastChannel {
  const channel = new BroadcastChannel('threadcache:names');
  channel.onmessage = (event): void => {
    const { name, createdAtMs } = (event as MessageEvent).data as Announcement;
    // An older announcement may be of a cache that has since been closed.
    if (!(createdAtMs >= (announced.createdAtMs.get(name) ?? Infinity))) return;
    withdrawName(name);
    warnOfRival(name, 'Import the module that builds it before starting workers.');
  };
  channel.unref();
  return channel;
}
