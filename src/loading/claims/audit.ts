/** The store's audit, and that of what loading keeps in it. For tests. */
import { auditStore, check, type StoreReport } from '../../store/audit.js';
import type { Segment } from '../../store/segment.js';
import { ClaimFlag, ClaimState } from './claim-records.js';
import type { SharedLoads } from './shared-loads.js';

export interface AuditReport extends StoreReport {
  /** Loads in flight, and results that a thread has yet to take. */
  claims: number;
}

/** Throws on the first broken invariant. */
export function auditCache({ store, tables, jobs, suspectJobs }: SharedLoads): AuditReport {
  let claims = 0;
  let spareBytes = 0;
  const auditClaims = (
    { index, rows, entries }: Segment,
    indexed: ReadonlySet<number>,
  ): number[] => {
    const { records } = tables[index];
    const listed = new Set(records.list.audit(check));
    claims += listed.size;
    const placed = [...listed].filter((row) => records.hasFlag(row, ClaimFlag.HAS_PLACE));
    check(placed.length === records.placesTaken(), "the pool's queue has the size it says");
    const isQueued = (row: number): boolean => records.stateOf(row) === ClaimState.QUEUED;
    check(placed.every(isQueued), 'only a queued claim has a place');
    const spare = records.spare.kept();
    const blocks = spare === 0 ? [] : [spare];
    if (spare !== 0) spareBytes += 4 * entries.heap.sizeOf(spare);
    for (let row = 1; row <= rows.lastRow(); row++) {
      if (rows.claimOf(row) === 0) continue;
      check(listed.delete(row), 'a claim is listed');
      check(indexed.has(row) === records.isIndexed(row), 'only an open claim is in the index');
      const found = records.find(records.keyOf(row), rows.hashOf(row));
      check(!records.isIndexed(row) || found === row, 'a key has one open claim');
      blocks.push(...records.blocksOf(row));
    }
    check(listed.size === 0, 'the list of claims holds only claims');
    return blocks;
  };
  const report = auditStore(store, { mailboxes: [jobs, suspectJobs], auditClaims });
  return { ...report, heapBytes: report.heapBytes - spareBytes, claims };
}
