/**
 * The inner port of a `BroadcastChannel`, which can do two things that the channel cannot: say
 * whether any other port is open on the channel, and move to another thread while it stays open.
 * It is private to Node, so it is detected.
 */
import { BroadcastChannel, MessageChannel, MessagePort } from 'node:worker_threads';
import { withoutContext } from '../support/no-context.js';

let isPortHidden = false;
let closedPort: MessagePort | undefined;

/** Opens a port that keeps no thread alive. Returns nothing where the runtime hides it. */
export function openPort(channelName: string): MessagePort | undefined {
  if (isPortHidden) return undefined;
  const channel = withoutContext(() => new BroadcastChannel(channelName));
  const key = Object.getOwnPropertySymbols(channel).find((key) => key.description === 'kHandle');
  const port: unknown = key && Reflect.get(channel, key);
  channel.unref();
  if (port instanceof MessagePort) return port;
  // It stays open: on Deno, a channel that is opened just after a close hears nothing.
  isPortHidden = true;
  return undefined;
}

/**
 * Posts to the channel's other ports, and says whether there were any. A message that carries a
 * port can go to one only: with more it is dropped, and the result is `undefined`.
 */
export function post(port: MessagePort, message: unknown, carried?: MessagePort): unknown {
  return port.postMessage(message, carried && [carried]);
}

/**
 * Closes a port at once, and drops its unread messages. After `close()` it would count as open
 * until the event loop turned, so it is put in a message that goes nowhere.
 */
export function discardPort(port: MessagePort): void {
  if (!closedPort) (closedPort = withoutContext(() => new MessageChannel().port1)).close();
  port.removeAllListeners('message');
  closedPort.postMessage(undefined, [port]);
}
