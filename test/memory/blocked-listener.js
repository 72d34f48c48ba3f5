import { attachOn, startThread } from '../support/threads.js';

/** A thread whose listener is the only one, and which then blocks at the gate. */
export async function blockedListener(cache, gate) {
  const thread = await attachOn(startThread(), cache, ({ state }) => {
    state.heard = [];
    state.options = { removalListener: ({ key, cause }) => state.heard.push(`${key} ${cause}`) };
  });
  void thread.run((_, gate) => gate.passSync(), gate);
  await gate.reached();
  return thread;
}
