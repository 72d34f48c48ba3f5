import type { Packet } from '../support/packet.js';

/** Why an entry left. From `EXPIRED` on they are evictions. Never 0. */
export const Cause = { EXPLICIT: 1, REPLACED: 2, EXPIRED: 3, SIZE: 4, COLLECTED: 5 } as const;
export type Cause = (typeof Cause)[keyof typeof Cause];

export interface Removal {
  key: Packet;
  value: Packet;
  cause: Cause;
}

/** Where a segment reports what it removes. Its methods are called under the lock. */
export interface RemovalSink {
  /** Whether anyone would read the keys and values, which cost a copy. */
  wantsRemovals(): boolean;
  /** Called once the removal is committed. */
  removed(cause: Cause, removal: Removal | undefined): void;
}
