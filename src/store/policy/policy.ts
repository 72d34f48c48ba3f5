/** Chooses which entry of a segment leaves when the cache is over a limit. */
export interface Policy {
  /** The shared memory that the policy takes for each entry, beyond its row. */
  readonly bytesPerEntry: number;
  /** The number of entries that it may evict. */
  size(): number;
  /** Records a hit. Takes no lock, so it must be harmless when it lands late. */
  touch(row: number): void;
  /** Needs the lock. */
  add(row: number): void;
  /** Needs the lock. */
  remove(row: number): void;
  /** The entry to evict, which the caller then removes. Needs the lock, and may commit. */
  chooseVictim(): number;
  /** Checks its structures, and returns its rows. */
  audit(check: (holds: boolean, what: string) => void): number[];
}
