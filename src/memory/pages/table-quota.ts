import { noRoomFor, type PageAccount } from './page-account.js';

const FIRST_STEP = 16;
const STEP_SHARE = 1 / 64;

/**
 * Charges the peak of a segment's table to the budget, a step ahead of its growth. Needs the lock.
 * What is granted is not journaled, since the pool does not take it back.
 */
export class TableQuota {
  private readonly header: Int32Array;
  private readonly grantedField: number;

  constructor(
    private readonly account: PageAccount,
    private readonly itemBytes: number,
  ) {
    this.header = account.arena.header.words;
    this.grantedField = account.arena.fields(1);
  }

  /** Call before the table holds `count` items. Throws `NoRoom` if others have to leave first. */
  admit(count: number): void {
    if (this.reserve(count) || this.account.overdraft === Infinity) return;
    throw noRoomFor(0);
  }

  /** Says whether the budget covers `count` items. The first few always are. */
  reserve(count: number): boolean {
    const granted = this.header[this.grantedField];
    if (count <= granted) return true;
    const step = Math.max(FIRST_STEP, Math.ceil(granted * STEP_SHARE), count - granted);
    if (!this.account.pool.chargeTables(step * this.itemBytes, granted === 0)) return false;
    this.header[this.grantedField] = granted + step;
    return true;
  }
}
