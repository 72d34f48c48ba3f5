// What a section returns.

import type { Chart } from './chart.js';

export interface Table {
  title: string;
  columns: string[];
  rows: string[][];
  /** The rows for docs/performance.md, if not all. With none, the table is only printed. */
  pageRows?: string[][];
  note?: string;
  chart?: Chart | undefined;
  /** Its place in docs/performance.md, if that is not named after its section. */
  id?: string;
}

export interface SkippedTable {
  title: string;
  /** The reason, to follow "skipped, as". */
  skipped: string;
}

export type Outcome = Table | SkippedTable;

export function isMeasured(outcome: Outcome): outcome is Table {
  return !('skipped' in outcome);
}
