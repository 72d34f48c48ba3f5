/**
 * How a thread finds a name that it did not inherit. Each name has a broadcast channel, and a thread
 * that offers the name keeps a port open on it. The port closes if the thread dies.
 *
 * To ask, a thread opens a port and posts a question. If no other port is open, the name is free,
 * and that port is its claim: of two threads that open and then post, at least one sees the other.
 * Otherwise it closes the port, waits a random time for an answer, and asks again. So no timing can
 * give a name two creators. An answer brings an open port, so that the name stays claimed even if
 * the thread that gave it dies at once.
 *
 * These messages pass between releases, so they may gain fields but never change.
 */
import { performance } from 'node:perf_hooks';
import { type MessagePort, receiveMessageOnPort, threadId } from 'node:worker_threads';
import type { MemoryHandle } from '../memory/memory.js';
import { sleep } from '../threads/sleep.js';
import { discardPort, openPort, post } from './ports.js';

/** Long enough for a sibling's answering thread to start on a loaded machine. */
export const LONGEST_WAIT_FOR_ANSWER_MS = 4000;
/** Waits double up to this. Then the question is replaced, in case a thread took it and died. */
const LONGEST_BACKOFF_MS = 128;
const REGISTER_CHANNEL = 'threadcache:register';

export const NAME_CHANNEL_PREFIX = 'threadcache:name:';
export const Progress = { ASKED: 0, TAKEN: 1, ANSWERED: 2 } as const;

/** A handle, with what a thread needs to keep its name without opening the cache. */
export interface NamedHandle extends MemoryHandle {
  name: string;
  id: string;
  /** One word, which is zero while the name means this cache. */
  retirement: Int32Array;
  /** Set until this thread, or one that it descends from, has built the name on this cache. */
  isFromSibling?: boolean;
}

/** A name's cache, and an open port on its channel. */
export interface Offer {
  handle: NamedHandle;
  port: MessagePort;
}

/** With a port alone, the name is free and claimed. With nothing, the runtime cannot ask. */
export interface Lookup extends Partial<Offer> {
  isUnanswered?: boolean;
}

interface Question {
  replyChannel: string;
  /** One word of `Progress`. */
  progress: Int32Array;
}

/** Blocks until the name is found or claimed. `findHere` is tried before each question. */
export function askSiblings(name: string, findHere: () => NamedHandle | undefined): Lookup {
  const look = (question?: Question): Lookup | undefined => {
    const handle = findHere();
    return handle ? { handle } : claimOrAsk(name, question);
  };
  // The first post is no question, so that a free name costs one port.
  let lookup = look();
  for (let waitedMs = 0; !lookup && waitedMs < LONGEST_WAIT_FOR_ANSWER_MS;) {
    const startMs = performance.now();
    lookup = askWithBackoff(look);
    // Any longer, and the process was paused, so that no thread could have answered.
    waitedMs += Math.min(performance.now() - startMs, 2 * LONGEST_BACKOFF_MS);
  }
  return lookup ?? { isUnanswered: true };
}

/** Answers for a name until the port is discarded. answering-thread.ts has a twin of this. */
export function answerFromEventLoop({ handle, port }: Offer): void {
  port.on('message', (question: Question | undefined) => {
    // The thread that retired it may have died before it woke those that keep it.
    if (isRetired(handle)) return void Atomics.notify(handle.retirement, 0);
    if (!question) return;
    const { replyChannel, progress } = question;
    if (Atomics.compareExchange(progress, 0, Progress.ASKED, Progress.TAKEN)) return;
    sendOffer(replyChannel, handle);
    Atomics.store(progress, 0, Progress.ANSWERED);
    Atomics.notify(progress, 0);
  });
  port.unref();
}

/** The handle of an older release lacks the word. It is refused when it is opened. */
export function isRetired({ retirement }: { retirement?: Int32Array }): boolean {
  return !!retirement && Atomics.load(retirement, 0) !== 0;
}

/** The port on which `threadcache/register` is sent the names that workers create. */
export function openRegisterPort(): MessagePort | undefined {
  return openPort(REGISTER_CHANNEL);
}

/** Sends a new name to `threadcache/register`, if the main thread has imported that. */
export function offerToRegister(handle: NamedHandle): void {
  for (let backoffMs = 1; backoffMs < LONGEST_WAIT_FOR_ANSWER_MS; backoffMs *= 2) {
    // It fails only while another worker is on the channel too.
    if (sendOffer(REGISTER_CHANNEL, handle) !== undefined) return;
    sleep(Math.min(backoffMs, LONGEST_BACKOFF_MS) * Math.random());
  }
}

function askWithBackoff(look: (question: Question) => Lookup | undefined): Lookup | undefined {
  const replyChannel = `threadcache:reply:${threadId}:${performance.now()}`;
  const progress = new Int32Array(new SharedArrayBuffer(4));
  const replies = openPort(replyChannel) as MessagePort;
  try {
    for (let backoffMs = 2; backoffMs <= LONGEST_BACKOFF_MS; backoffMs *= 2) {
      const lookup = look({ replyChannel, progress });
      if (lookup) return lookup;
      const seen = Atomics.load(progress, 0);
      const waitMs = (backoffMs * (1 + Math.random())) / 2;
      if (seen !== Progress.ANSWERED) Atomics.wait(progress, 0, seen, waitMs);
      const offer = receiveMessageOnPort(replies)?.message as Offer | undefined;
      if (offer) return offer;
    }
    return undefined;
  } finally {
    discardPort(replies);
  }
}

/** Returns nothing if another port is open, which then has the question. */
function claimOrAsk(name: string, question: Question | undefined): Lookup | undefined {
  const port = openNamePort(name);
  if (!port) return {};
  const isHeard = post(port, question);
  if (isHeard === false) return { port };
  discardPort(port);
  return isHeard === true ? undefined : {};
}

function sendOffer(channelName: string, handle: NamedHandle): unknown {
  const sender = openPort(channelName) as MessagePort;
  const port = openNamePort(handle.name) as MessagePort;
  const result = post(sender, { handle: { ...handle, isFromSibling: true }, port }, port);
  discardPort(sender);
  return result;
}

function openNamePort(name: string): MessagePort | undefined {
  // As JSON, since a channel's name loses lone surrogates.
  return openPort(NAME_CHANNEL_PREFIX + JSON.stringify(name));
}
