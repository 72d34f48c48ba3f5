/** Checks every invariant of a cache's shared structures. For tests: it visits every entry. */
import type { Segment } from './segment.js';
import type { Store } from './store.js';
import { WEIGHT_RADIX } from './totals.js';

export interface AuditReport {
  entries: number;
  /** Loads in flight, and results that a thread has yet to take. */
  claims: number;
  weight: bigint;
  /** The bytes of all heap blocks in use, in the segments. */
  heapBytes: number;
  /** Jobs and removal notices that no thread has taken. */
  mail: number;
}

/** Throws on the first broken invariant. Each segment is checked under its lock. */
export function auditStore(store: Store): AuditReport {
  const report: AuditReport = { entries: 0, claims: 0, weight: 0n, heapBytes: 0, mail: 0 };
  for (const segment of store.segments) {
    segment.arena.transact(() => auditSegment(store, segment, report));
  }
  store.office.transact(() => {
    const blocks = store.officeHeap.audit(check);
    for (const mailbox of [store.jobs, store.suspectJobs, store.notices, store.shapes]) {
      check(mailbox.blocks().length === mailbox.size(), 'a mailbox has the size it says');
      for (const block of mailbox.blocks()) check(blocks.delete(block), 'mail is in a used block');
      if (mailbox !== store.shapes) report.mail += mailbox.size();
    }
    check(blocks.size === 0, 'no block of the office has leaked');
  });
  return report;
}

function auditSegment(store: Store, segment: Segment, report: AuditReport): void {
  const { entries, rows, claims } = segment;
  const { heap, records, totals, policy } = entries;
  check(segment.arena.journal.isEmpty(), 'no transaction is open');
  const blocks = heap.audit(check);
  for (const block of blocks) report.heapBytes += 4 * heap.sizeOf(block);
  const indexed = rows.audit(check);
  const claimed = new Set(claims.list.audit(check));
  const ranked = new Set(policy?.audit(check));
  const weightless = new Set(entries.weightless.audit(check));
  const deadlines = entries.deadlines.audit(check, rows.lastRow());
  const reloads = entries.reloads?.audit(check, rows.lastRow());
  report.claims += claimed.size;
  let [count, bytes, weight] = [0, 0, 0n];
  for (let row = 1; row <= rows.lastRow(); row++) {
    const record = rows.targetOf(row);
    if (record < 0) {
      check(claimed.delete(row), 'a claim is listed');
      check(indexed.has(row) === claims.isIndexed(row), 'only an open claim is in the index');
      const found = claims.find(claims.keyOf(row), rows.hashOf(row));
      check(!claims.isIndexed(row) || found === row, 'a key has one open claim');
      for (const block of claims.blocksOf(row))
        check(blocks.delete(block), 'a claim has its blocks');
    } else if (record > 0) {
      check(blocks.delete(record) && heap.ownerOf(record) === row, 'an entry has its own block');
      check(records.sizeOf(record) <= heap.sizeOf(record), 'a record fits its block');
      const key = records.keyOf(record);
      const hash = store.hash(key);
      check(store.segmentFor(hash) === segment, 'an entry is in its segment');
      check(entries.find(key, hash) === row, 'an entry is the one found by its key');
      const isWeightless = records.weightOf(record) === 0;
      check(!policy || (isWeightless ? weightless : ranked).delete(row), 'an entry can be evicted');
      check((deadlines.get(row) ?? Infinity) <= entries.deadlineMs(row), 'a deadline is filed');
      deadlines.delete(row);
      check(reloads?.delete(row) ?? true, 'a reload is filed');
      count++;
      bytes += entries.bytesOf(record);
      weight += BigInt(records.weightOf(record));
    }
  }
  const strays =
    claimed.size + ranked.size + weightless.size + deadlines.size + (reloads?.size ?? 0);
  check(strays === 0, 'lists and queues hold only rows in use');
  check(blocks.size === 0, 'no block has leaked');
  check(totals.count() === count && totals.bytes() === bytes, 'the totals are exact');
  const totalWeight =
    BigInt(totals.weightHigh()) * BigInt(WEIGHT_RADIX) + BigInt(totals.weightLow());
  check(store.config.maximumWeight === undefined || totalWeight === weight, 'the weight is exact');
  report.entries += count;
  report.weight += weight;
}

function check(holds: boolean, what: string): void {
  if (!holds) throw new Error(`Broken invariant: ${what}`);
}
