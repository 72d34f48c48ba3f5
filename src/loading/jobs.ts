/**
 * A job asks another thread, in the pool or the creator, to run queued claims. It is only a pointer:
 * a claim that has been started or freed meanwhile is skipped, so a job posted twice does no harm.
 *
 *   float 0  1           then      then, for each claim            the packet's tag
 *   TTL_MS   TAGS_BYTES  the tags  SEGMENT  ROW  ID  IS_RELOAD     IS_BULK
 *
 * The first two are NaN where the call gave none.
 */
import { encodeError } from '../codec/errors.js';
import type { Mailbox } from '../memory/mailbox.js';
import { LoadTally } from '../memory/roster.js';
import { decodeTags, encodeTags } from '../store/tags/tag-list.js';
import { monotonicMs } from '../support/clock.js';
import { alignBytes, Packet } from '../support/packet.js';
import { Outcome } from './claims/claim-records.js';
import type { ClaimRef } from './claims/claim-table.js';
import type { SharedLoads } from './claims/shared-loads.js';
import { poolThread } from './pool/pool-thread.js';
import type { WriteTerms } from './terms.js';

const TAGS_AT_BYTE = 16;
const IS_BULK = 1;
export const JOB_ITEM_FLOATS = 4;

export interface JobItem extends ClaimRef {
  isReload: boolean;
}

/** A job whose claims this thread has started. */
export interface Job {
  claims: (JobItem & { key: Packet })[];
  terms: WriteTerms;
  isBulk: boolean;
  deadlineMs: number;
}

/** When a load that starts now times out. */
export function deadlineAfter(timeoutMs: number | undefined): number {
  return timeoutMs === undefined ? Infinity : monotonicMs() + timeoutMs;
}

export function encodeJobItems(items: readonly JobItem[]): Float64Array {
  const floats = new Float64Array(JOB_ITEM_FLOATS * items.length);
  items.forEach(({ table, row, id, isReload }, i) =>
    floats.set([table.segment.index, row, id, isReload ? 1 : 0], JOB_ITEM_FLOATS * i),
  );
  return floats;
}

export function postJob(
  mailbox: Mailbox,
  items: Float64Array,
  terms: WriteTerms,
  isBulk: boolean,
): void {
  const tags = terms.tags && encodeTags(terms.tags);
  const itemsAt = TAGS_AT_BYTE + alignBytes(tags?.length ?? 0);
  const packet = Packet.allocate(itemsAt + items.byteLength, isBulk ? IS_BULK : 0);
  const { floats, bytes } = packet.slab;
  floats[packet.start >> 3] = terms.ttlMs ?? NaN;
  floats[(packet.start >> 3) + 1] = tags?.length ?? NaN;
  if (tags) bytes.set(tags.view(), packet.start + TAGS_AT_BYTE);
  floats.set(items, (packet.start + itemsAt) >> 3);
  mailbox.post(packet);
}

/** Takes a job and starts its claims in one step, so that no death can lose it in between. */
export function takeJob(
  shared: SharedLoads,
  mailbox: Mailbox,
  timeoutMs?: number,
): Job | undefined {
  return mailbox.take(({ slab, start, length, tag }): Job => {
    const [ttlMs, tagsBytes] = [slab.floats[start >> 3], slab.floats[(start >> 3) + 1]];
    const tagsAt = start + TAGS_AT_BYTE;
    const terms = {
      ttlMs: Number.isNaN(ttlMs) ? undefined : ttlMs,
      tags: Number.isNaN(tagsBytes)
        ? undefined
        : decodeTags(new Packet(slab, tagsAt, tagsBytes, 0)),
    };
    const itemsAt = tagsAt + alignBytes(tagsBytes || 0);
    const items = slab.floats.subarray(itemsAt >> 3, (start + length) >> 3);
    const deadlineMs = deadlineAfter(timeoutMs);
    const claims = startJobItems(shared, items, deadlineMs);
    return { claims, terms, isBulk: tag === IS_BULK, deadlineMs };
  });
}

/** Makes this thread the runner of those of the claims that are still queued. */
export function startJobItems(
  { tables }: SharedLoads,
  items: Float64Array,
  deadlineMs: number,
): Job['claims'] {
  const claims: Job['claims'] = [];
  for (let at = 0; at < items.length; at += JOB_ITEM_FLOATS) {
    const [table, row, id] = [tables[items[at]], items[at + 1] | 0, items[at + 2]];
    poolThread.noteProgress?.();
    const key = table.start({ table, row, id }, deadlineMs);
    if (key) claims.push({ table, row, id, isReload: items[at + 3] === 1, key });
  }
  return claims;
}

/** Ends claims that this thread has started with an error, in place of running them. */
export function failClaims({ store }: SharedLoads, claims: ClaimRef[], error: unknown): void {
  const result = { outcome: Outcome.ERROR, payload: encodeError(error) };
  const tally = new LoadTally();
  for (const claim of claims) claim.table.fail(claim, store.threads.token, result, tally);
}

export function failQueuedJobs(shared: SharedLoads, error: unknown): void {
  for (const mailbox of [shared.jobs, shared.suspectJobs]) {
    for (let job; (job = takeJob(shared, mailbox));) failClaims(shared, job.claims, error);
  }
}
