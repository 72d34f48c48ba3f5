import type { Packet } from '../support/packet.js';
import type { Cause } from './removal.js';

/**
 * All that a segment knows of loading. A load in flight has a claim on its key: a row of the
 * segment whose target is negative. A write cancels the claim, so that the load is not stored.
 */
export interface ClaimsInFlight {
  isEmpty(): boolean;
  /** Whether a live thread seems to be loading a key with this hash. A hint that takes no lock. */
  seemsClaimed(hash: number): boolean;
  /** Needs the lock. */
  cancelKey(key: Packet, hash: number, cause: Cause): void;
  /** Needs the lock. */
  cancelAllAndCommit(cause: Cause): void;
}

/** Those of a store that nothing loads into. */
export const NO_CLAIMS: ClaimsInFlight = {
  isEmpty: () => true,
  seemsClaimed: () => false,
  cancelKey: () => {},
  cancelAllAndCommit: () => {},
};
