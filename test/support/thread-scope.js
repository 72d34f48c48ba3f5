/** What code that is sent to another thread can use there. See threads.js. */
import { setTimeout as sleep } from 'node:timers/promises';
import { threadId } from 'node:worker_threads';
import * as threadcache from 'threadcache';
import { FakeTicker } from 'threadcache/testing';

const IS_OPEN = 0;
const ARRIVALS = 1;
const LONGEST_WAIT_MS = 20_000;

/** A place in shared memory where code on any thread waits until the test lets it go on. */
export class Gate {
  constructor(gateWords = new Int32Array(new SharedArrayBuffer(8))) {
    this.gateWords = gateWords;
  }

  get arrivals() {
    return Atomics.load(this.gateWords, ARRIVALS);
  }

  /** Counts an arrival without waiting. Returns its number, from 1. */
  arrive() {
    const count = Atomics.add(this.gateWords, ARRIVALS, 1) + 1;
    Atomics.notify(this.gateWords, ARRIVALS);
    return count;
  }

  /** Arrives, and resolves with the arrival's number once the gate is open. */
  async pass() {
    const count = this.arrive();
    await Atomics.waitAsync(this.gateWords, IS_OPEN, 0).value;
    return count;
  }

  /** The same, blocking the thread. */
  passSync() {
    const count = this.arrive();
    if (Atomics.wait(this.gateWords, IS_OPEN, 0, LONGEST_WAIT_MS) === 'timed-out') {
      throw new Error('The gate was never opened');
    }
    return count;
  }

  open() {
    Atomics.store(this.gateWords, IS_OPEN, 1);
    Atomics.notify(this.gateWords, IS_OPEN);
  }

  /** Resolves once there have been `count` arrivals. */
  reached(count = 1) {
    return until(() => this.arrivals >= count);
  }

  /** The same, blocking the thread. */
  reachedSync(count = 1) {
    for (let seen; (seen = this.arrivals) < count;) {
      if (Atomics.wait(this.gateWords, ARRIVALS, seen, LONGEST_WAIT_MS) === 'timed-out') {
        throw new Error(`The gate had ${seen} arrivals, not ${count}`);
      }
    }
  }
}

/** Resolves once `condition` holds, for what no gate can announce. */
export async function until(condition) {
  const giveUpAtMs = performance.now() + LONGEST_WAIT_MS;
  while (!(await condition())) {
    if (performance.now() > giveUpAtMs) throw new Error(`Never true: ${condition}`);
    await sleep(2);
  }
}

/** What a call came to: `{ value }`, or `{ error }` with the error's code or else its message. */
export async function outcomeOf(call) {
  try {
    return { value: await (typeof call === 'function' ? call() : call) };
  } catch (error) {
    return { error: typeof error.code === 'string' ? error.code : error.message };
  }
}

/** The first argument of a sent function. `state` is kept from one function to the next. */
export function createScope() {
  return { ...threadcache, FakeTicker, threadId, sleep, until, outcomeOf, state: {} };
}

/** Calls a function that came as text, with gates among its arguments made whole again. */
export function callSource(source, scope, args) {
  const revive = (arg) => (arg?.gateWords ? new Gate(arg.gateWords) : arg);
  return (0, eval)(`'use strict'; (${source})`)(scope, ...args.map(revive));
}
