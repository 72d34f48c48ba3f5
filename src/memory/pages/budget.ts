/**
 * How the shared memory of a cache with `maximumBytes` is divided. No buffer can shrink, so what is
 * bounded is the sum of two peaks: that of the tables, which grow with the number of entries, and
 * that of the pages, which hold their bytes. Whichever grows first leaves the other a least share.
 */
import { MAX_ENTRY_BYTES } from '../../support/limits.js';
import { type Growth, LARGEST_BACKING_BYTES, USUAL_GROWTH } from '../backing.js';

const KIB = 1024;
const MIB = 1024 * KIB;

/** The promise, in multiples of `maximumBytes`: the second once an entry has passed a quarter of it. */
const USUAL_BOUND = 1.5;
const BOUND_EXTRA_BYTES = MIB;
const OUTSIZE_BOUND = 3;
/** So that a value of just a quarter, with its key, is not outsize. */
const OUTSIZE_MARGIN_BYTES = 64 * KIB;

const LEAST_TABLE_SHARE = 0.2;
/** What a cache that is full of the smallest entries needs. */
const FULL_TABLE_SHARE = 0.8;
/** What replacing an entry of the whole limit needs. */
const FULL_PAGE_SHARE = 2.1;
const LEAST_PAGE_SHARE = 0.6;
/** Up to here pages are lent without a look at what could be freed. */
const USUAL_PAGE_SHARE = 1 + 1 / 32;
/** For the control heap, notices apart: 192 KiB of shapes, 256 KiB of other tables, and jobs. */
export const CONTROL_RESERVE_BYTES = 480 * KIB;
/** For loads in flight, the roster, and the pages that compaction borrows. */
const OTHER_RESERVE_BYTES = 160 * KIB;

const SMALLEST_PAGE_BYTES = 4 * KIB;
const LARGEST_PAGE_BYTES = 16 * KIB;
const LEAST_PAGES_PER_SEGMENT = 32;
/** Half of the largest buffer. */
const MOST_LIMIT_BYTES_PER_POOL = 2 ** 31;

const STEP_SHARE = 1 / 64;
const STEP_UNIT_BYTES = 256;
const MOST_TABLES_PER_SEGMENT = 6;
const SMALLEST_TABLE_BYTES = KIB;

export class Budget {
  /** A power of two. Each pool serves its share of the segments from its share of the budget. */
  readonly poolCount: number;
  readonly pageBytes: number;
  readonly tableGrowth: Growth;
  readonly poolGrowth: Growth;
  /** What no entry can use: the control buffer, the reserves, and tables that have just doubled. */
  private readonly fixedBytes: number;

  constructor(
    readonly maximumBytes: number,
    private readonly segmentCount: number,
    controlBytes: number,
  ) {
    this.poolCount = Budget.poolCount(maximumBytes, segmentCount);
    const segmentBytes = maximumBytes / segmentCount;
    this.pageBytes = powerOfTwoWithin(
      segmentBytes / LEAST_PAGES_PER_SEGMENT,
      SMALLEST_PAGE_BYTES,
      LARGEST_PAGE_BYTES,
    );
    const tableCount = segmentCount * MOST_TABLES_PER_SEGMENT;
    const largestPlainBytes = powerOfTwoWithin(
      (maximumBytes / 64 + 256 * KIB) / tableCount,
      SMALLEST_TABLE_BYTES,
      USUAL_GROWTH.largestPlainBytes,
    );
    const steps = { stepShare: STEP_SHARE, unitBytes: STEP_UNIT_BYTES };
    this.tableGrowth = { ...steps, largestPlainBytes };
    this.poolGrowth = { ...steps, largestPlainBytes: USUAL_GROWTH.largestPlainBytes };
    const slackBytes = tableCount * Math.max(largestPlainBytes / 2, SMALLEST_TABLE_BYTES);
    this.fixedBytes = controlBytes + CONTROL_RESERVE_BYTES + OTHER_RESERVE_BYTES + slackBytes;
  }

  static poolCount(maximumBytes: number, segmentCount: number): number {
    const wanted = 2 ** Math.ceil(Math.log2(maximumBytes / MOST_LIMIT_BYTES_PER_POOL));
    return Math.min(Math.max(wanted, 1), segmentCount);
  }

  isOutsize(entryBytes: number): boolean {
    return entryBytes > this.maximumBytes / 4 + OUTSIZE_MARGIN_BYTES;
  }

  /** What a pool lends freely: enough for a full cache, and a part-filled page or two in each heap. */
  usualPageBytes(): number {
    const partFilledBytes = 2 * (this.segmentCount + 1) * this.pageBytes;
    return (this.maximumBytes * USUAL_PAGE_SHARE + partFilledBytes) / this.poolCount;
  }

  /** The most that a pool's pages may take, beside tables of this size. */
  mostPageBytes(tableBytes: number, hasOutsize: boolean): number {
    const poolBytes = this.poolBytes(hasOutsize);
    const leftBytes = poolBytes - Math.max(tableBytes, this.keptForTables(poolBytes));
    return Math.min(leftBytes, LARGEST_BACKING_BYTES - MAX_ENTRY_BYTES);
  }

  /** The most that the tables of a pool's segments may take, beside pages of this size. */
  mostTableBytes(pageBytes: number, hasOutsize: boolean): number {
    const poolBytes = this.poolBytes(hasOutsize);
    // The pages alone have passed the bound, for what could not be dropped. Fewer entries cannot mend that.
    if (pageBytes > poolBytes) return Infinity;
    const leftBytes = poolBytes - Math.max(pageBytes, this.shareOfLimit(LEAST_PAGE_SHARE));
    return Math.max(leftBytes, this.keptForTables(poolBytes));
  }

  /** The addresses to reserve for a buffer where they are scarce. Only a pool is of the largest size. */
  addressBytesFor(maxBytes: number): number {
    if (maxBytes === LARGEST_BACKING_BYTES) {
      const bound = this.isOutsize(MAX_ENTRY_BYTES) ? OUTSIZE_BOUND : USUAL_BOUND;
      return this.shareOfLimit(bound) + 8 * MIB;
    }
    const segmentBytes = this.maximumBytes / this.segmentCount;
    return (USUAL_BOUND * segmentBytes * maxBytes) / LARGEST_BACKING_BYTES + MIB / 2;
  }

  /** For a pool and its segments' tables together. Each buffer may be a step larger than asked. */
  private poolBytes(hasOutsize: boolean): number {
    const usualBytes = USUAL_BOUND * this.maximumBytes + BOUND_EXTRA_BYTES;
    const boundBytes = Math.max(usualBytes, hasOutsize ? OUTSIZE_BOUND * this.maximumBytes : 0);
    return (boundBytes - this.fixedBytes) / (1 + STEP_SHARE) / this.poolCount;
  }

  private keptForTables(poolBytes: number): number {
    const spareBytes = poolBytes - this.shareOfLimit(FULL_PAGE_SHARE);
    const leastBytes = this.shareOfLimit(LEAST_TABLE_SHARE);
    return Math.min(Math.max(spareBytes, leastBytes), this.shareOfLimit(FULL_TABLE_SHARE));
  }

  private shareOfLimit(share: number): number {
    return (share * this.maximumBytes) / this.poolCount;
  }
}

function powerOfTwoWithin(wanted: number, least: number, most: number): number {
  return Math.min(Math.max(2 ** Math.floor(Math.log2(wanted)), least), most);
}
