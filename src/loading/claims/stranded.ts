/**
 * A stack overflow between claiming a key and settling it may leave no room to give the claim up.
 * Then the claim is *stranded*: it is marked by plain stores, other threads treat its owner as
 * dead, and this thread gives it up before its next load.
 *
 *   each mark, at its id modulo MARKS   ID (2)  OWNER (2)
 */
import type { Memory } from '../../memory/memory.js';
import { ignore } from '../../support/ignore.js';
import type { ThreadTable } from '../../threads/thread-table.js';

const MARKS = 8;
export const STRANDED_BYTES = 16 * MARKS;

/** Enough for the library's own frames, and the 40 KiB that the engine wants to compile them. */
const STACK_HEADROOM = new Array<number>(6144).fill(0);

export interface Strandable {
  readonly id: number;
  giveUp(error: unknown): void;
}

interface Stranded {
  load: Strandable;
  id: number;
  error: unknown;
  next: Stranded | undefined;
}

/**
 * Overflows a nearly full stack now, before anything is claimed. It takes as long as a whole miss,
 * so the usual miss goes without, and relies on `StrandedClaims`.
 */
export function checkStackHeadroom(): void {
  Reflect.apply(ignore, null, STACK_HEADROOM);
}

export class StrandedClaims {
  private readonly marks: Float64Array;
  private own: Stranded | undefined;

  constructor(
    memory: Memory,
    private readonly threads: ThreadTable,
  ) {
    this.marks = new Float64Array(memory.control, memory.carve(STRANDED_BYTES), 2 * MARKS);
  }

  has(id: number, owner: number): boolean {
    const at = 2 * (id % MARKS);
    return this.marks[at] === id && this.marks[at + 1] === owner;
  }

  /** Runs `action`, which may claim a key under the id that `load` has now. A throw ends `load`. */
  guard<T>(load: Strandable, action: () => T): T {
    if (this.own) this.giveUpOwn();
    const { id } = load;
    try {
      return action();
    } catch (error) {
      this.marks[2 * (id % MARKS)] = id;
      this.marks[2 * (id % MARKS) + 1] = this.threads.token;
      // No function is called until the claim is marked and listed: the stack may be full.
      this.own = { load, id, error, next: this.own };
      this.giveUpOwn();
      throw error;
    }
  }

  private giveUpOwn(): void {
    for (let stranded; (stranded = this.own);) {
      checkStackHeadroom();
      stranded.load.giveUp(stranded.error);
      if (this.has(stranded.id, this.threads.token)) this.marks[2 * (stranded.id % MARKS)] = 0;
      if (this.own === stranded) this.own = stranded.next;
    }
  }
}
