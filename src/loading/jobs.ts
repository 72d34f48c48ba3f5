/**
 * A job asks another thread, in the pool or the creator, to run queued claims. It is only a pointer:
 * a claim that has been started or freed meanwhile is skipped, so a job posted twice does no harm.
 *
 *   float 0   then, for each claim     the packet's tag
 *   TTL_MS    SEGMENT  ROW  ID         IS_RELOAD + IS_BULK
 */
import { performance } from 'node:perf_hooks';
import { encodeError } from '../codec/errors.js';
import { Outcome } from '../store/claims.js';
import type { Ticket } from '../store/load-board.js';
import type { Mailbox } from '../store/mailbox.js';
import { LoadTally } from '../memory/roster.js';
import type { Store } from '../store/store.js';
import { Packet } from '../support/packet.js';

const IS_RELOAD = 1;
const IS_BULK = 2;
const TICKET_FLOATS = 3;

interface JobTerms {
  ttlMs?: number;
  isReload?: boolean;
  isBulk: boolean;
}

/** A job whose claims this thread has started. */
export interface Job extends JobTerms {
  claims: { ticket: Ticket; key: Packet }[];
  deadlineMs: number;
}

/** When a load that starts now times out. */
export function deadlineAfter(timeoutMs: number | undefined): number {
  return timeoutMs === undefined ? Infinity : performance.now() + timeoutMs;
}

export function queuedJobs(store: Store): number {
  return store.jobs.size() + store.suspectJobs.size();
}

export function postJob(mailbox: Mailbox, tickets: Ticket[], terms: JobTerms): void {
  const tag = (terms.isReload ? IS_RELOAD : 0) | (terms.isBulk ? IS_BULK : 0);
  const packet = Packet.allocate(8 * (1 + TICKET_FLOATS * tickets.length), tag);
  const { floats } = packet.slab;
  let at = packet.start >> 3;
  floats[at++] = terms.ttlMs ?? NaN;
  for (const { board, row, id } of tickets) {
    floats[at++] = board.segment.index;
    floats[at++] = row;
    floats[at++] = id;
  }
  mailbox.post(packet);
}

/** Takes a job and starts its claims in one step, so that no death can lose it in between. */
export function takeJob(store: Store, mailbox: Mailbox, timeoutMs?: number): Job | undefined {
  return mailbox.take(({ slab: { floats }, start, length, tag }): Job => {
    const first = start >> 3;
    const deadlineMs = deadlineAfter(timeoutMs);
    const claims: Job['claims'] = [];
    for (let at = first + 1; at < first + (length >> 3); at += TICKET_FLOATS) {
      const ticket = {
        board: store.boards[floats[at]],
        row: floats[at + 1] | 0,
        id: floats[at + 2],
      };
      const key = ticket.board.start(ticket, deadlineMs);
      if (key) claims.push({ ticket, key });
    }
    const ttlMs = Number.isNaN(floats[first]) ? undefined : floats[first];
    return { claims, deadlineMs, ttlMs, isReload: !!(tag & IS_RELOAD), isBulk: !!(tag & IS_BULK) };
  });
}

/** Ends the claims of a job with an error, in place of running it. */
export function failJob(store: Store, { claims }: Job, error: unknown): void {
  const result = { outcome: Outcome.ERROR, payload: encodeError(error) };
  const tally = new LoadTally();
  for (const { ticket } of claims) ticket.board.fail(ticket, store.threads.token, result, tally);
}

export function failQueuedJobs(store: Store, error: unknown): void {
  for (const mailbox of [store.jobs, store.suspectJobs]) {
    for (let job; (job = takeJob(store, mailbox));) failJob(store, job, error);
  }
}
