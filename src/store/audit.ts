/** Checks every invariant of a cache's shared structures. For tests: it visits every entry. */
import type { Mailbox } from '../memory/mailbox.js';
import type { Segment } from './segment.js';
import type { Store } from './store.js';
import { hashTags } from './tags/tag-list.js';
import { WEIGHT_RADIX } from './totals.js';

export interface StoreReport {
  entries: number;
  weight: bigint;
  /** The bytes of all heap blocks in use, in the segments. */
  heapBytes: number;
  /** Jobs and removal notices that no thread has taken. */
  mail: number;
}

/** What loading keeps in the store's arenas. */
export interface LoadingParts {
  mailboxes: Mailbox[];
  /** Checks a segment's claims, given the rows in its index, and returns their heap blocks. */
  auditClaims(segment: Segment, indexed: ReadonlySet<number>): number[];
}

/** Throws on the first broken invariant. Each segment is checked under its lock. */
export function auditStore(store: Store, loading: LoadingParts): StoreReport {
  const report: StoreReport = { entries: 0, weight: 0n, heapBytes: 0, mail: 0 };
  for (const segment of store.segments) {
    segment.arena.transact(() => auditSegment(store, segment, loading, report));
  }
  store.controlArena.transact(() => {
    const mailboxes = [...loading.mailboxes, store.notices];
    const uses = [...mailboxes, store.shapes].flatMap((mailbox) => mailbox.audit(check));
    uses.push(...store.tagLog.table.blocks(), ...store.changes.blocks());
    store.controlHeap.auditUses(check, uses);
    for (const mailbox of mailboxes) report.mail += mailbox.size();
  });
  return report;
}

function auditSegment(
  store: Store,
  segment: Segment,
  loading: LoadingParts,
  report: StoreReport,
): void {
  const { entries, rows } = segment;
  const { heap, records, totals, policy } = entries;
  check(segment.arena.journal.isEmpty(), 'no transaction is open');
  const uses = loading.auditClaims(segment, rows.audit(check));
  const ranked = new Set(policy?.audit(check));
  const weightless = new Set(entries.weightless.audit(check));
  const deadlines = entries.deadlines.audit(check, rows.lastRow());
  const reloads = entries.reloads?.audit(check, rows.lastRow());
  const tagged = new Map<number, { firstLink: number; tags: number[] }>();
  let [count, bytes, weight] = [0, 0, 0n];
  for (let row = 1; row <= rows.lastRow(); row++) {
    const record = rows.targetOf(row);
    if (record > 0) {
      uses.push(...records.audit(check, record, row));
      const key = records.keyOf(record);
      const hash = store.hash(key);
      check(store.segmentFor(hash) === segment, 'an entry is in its segment');
      check(entries.find(key, hash) === row, 'an entry is the one found by its key');
      const isWeightless = records.weightOf(record) === 0;
      check(!policy || (isWeightless ? weightless : ranked).delete(row), 'an entry can be evicted');
      check((deadlines.get(row) ?? Infinity) <= entries.deadlineMs(row), 'a deadline is filed');
      deadlines.delete(row);
      check(reloads?.delete(row) ?? true, 'a reload is filed');
      const packet = records.tagsOf(record);
      const tags = packet ? hashTags(packet, store.memory.seeds) : [];
      check(tags.length === records.tagCount(record), 'tags are counted');
      if (packet) tagged.set(row, { firstLink: records.firstLink(record), tags });
      count++;
      bytes += entries.bytesOf(record);
      weight += BigInt(records.weightOf(record));
    }
  }
  entries.tags.audit(check, tagged);
  const strays = ranked.size + weightless.size + deadlines.size + (reloads?.size ?? 0);
  check(strays === 0, 'lists and queues hold only rows in use');
  report.heapBytes += heap.auditUses(check, uses);
  check(totals.count() === count && totals.bytes() === bytes, 'the totals are exact');
  const totalWeight =
    BigInt(totals.weightHigh()) * BigInt(WEIGHT_RADIX) + BigInt(totals.weightLow());
  check(store.config.maximumWeight === undefined || totalWeight === weight, 'the weight is exact');
  report.entries += count;
  report.weight += weight;
}

export function check(holds: boolean, what: string): void {
  if (!holds) throw new Error(`Broken invariant: ${what}`);
}
