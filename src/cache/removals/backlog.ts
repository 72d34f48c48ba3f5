/**
 * The notices that wait for another thread's listener, and the bound on them. None is ever dropped,
 * so at the bound it is the writers that wait, for as long as the listener makes progress.
 *
 *   a notice   word 0     1          then the key and the value, each padded to 8 bytes
 *              KEY_BYTES  VALUE_TAG  (the packet's tag is the cause)
 */
import { Role } from '../../memory/roster.js';
import type { Cause, Removal } from '../../store/removal.js';
import type { Store } from '../../store/store.js';
import { monotonicMs } from '../../support/clock.js';
import { CacheError } from '../../support/errors.js';
import { alignBytes, Packet } from '../../support/packet.js';
import { sleep } from '../../threads/sleep.js';

const NOTICE_HEADER_BYTES = 8;

const BOUND_SHARE_OF_LIMIT = 1 / 16;
const LEAST_BOUND_BYTES = 128 * 1024;
const MOST_BOUND_BYTES = 16 * 2 ** 20;
const LONGEST_STALL_MS = 5000;
const POLL_MS = 1;
/** A blocked listener says so again well within this time. */
const BLOCKED_SIGN_MS = 250;

/** The mailbox's hints: when the listener last had nothing overdue or took a notice, and who it was. */
const PROGRESS_AT_MS = 0;
const LISTENER = 1;
/** When the listener was last seen waiting for a load from inside a notification. */
const BLOCKED_AT_MS = 2;

/** The stores whose notices this thread is delivering. */
const delivering = new WeakSet<Store>();

export class Backlog {
  private readonly boundBytes: number;
  private readonly floats: Float64Array;
  private readonly base: number;

  /** `deliverHere` gives up to `most` notices to this thread's listener. */
  constructor(
    private readonly store: Store,
    private readonly deliverHere: (most: number) => void,
  ) {
    const shareBytes = (store.config.maximumBytes ?? Infinity) * BOUND_SHARE_OF_LIMIT;
    this.boundBytes = Math.min(Math.max(shareBytes, LEAST_BOUND_BYTES), MOST_BOUND_BYTES);
    this.floats = store.controlArena.header.floats;
    this.base = store.notices.firstHint;
  }

  isFull(): boolean {
    return this.store.notices.bytes() >= this.boundBytes;
  }

  /** Posts removals for the elected listener, if there is one. To make room it may cause more. */
  post(removals: Removal[]): void {
    const { store } = this;
    const { notices, roster } = store;
    const listener = roster.elect(Role.LISTENER);
    if (listener === 0) return;
    const wakeup = roster.wakeupOf(listener);
    if (!this.isFull()) this.noteProgress(listener);
    // An eviction makes another notice, so it gains room only while no notice is waiting.
    const means = {
      mayEvict: (): boolean => notices.size() === 0,
      mayWait: listener !== store.threads.token,
    };
    for (const removal of removals) {
      const notice = toNotice(removal);
      store.withControlRoom(() => notices.post(notice), means);
      // After each, since the next may have to wait for the room that this one takes.
      wakeup.signal();
    }
  }

  /** Passes up to `most` notices to `notify`, outside any lock. */
  deliver(most: number, notify: (removal: Removal) => void): void {
    const wasDelivering = this.isDelivering;
    delivering.add(this.store);
    try {
      for (let count = 0; count < most; count++) {
        const removal = this.store.notices.take(fromNotice);
        if (!removal) return;
        this.noteProgress(this.store.threads.token);
        notify(removal);
      }
    } finally {
      if (!wasDelivering) delivering.delete(this.store);
    }
  }

  /** Passes on notices whose listener has gone to the next one, or drops them if there is none. */
  sweep(): void {
    const { store } = this;
    if (store.urgeListener() === 0 || store.roster.elect(Role.LISTENER) !== 0) return;
    while (store.notices.take(() => true));
  }

  /** Blocks until the backlog is under its bound. False if nothing may be stored. It may run the listener. */
  admits(writer: 'put' | 'load'): boolean {
    const { floats, base } = this;
    const { notices, roster, threads } = this.store;
    while (this.isFull()) {
      const listener = roster.elect(Role.LISTENER);
      // With no listener nothing more is posted, and a listener cannot wait for itself.
      if (listener === 0 || (listener === threads.token && this.isDelivering)) return true;
      if (listener === threads.token) {
        this.deliverHere(notices.size());
        return true;
      }
      if (floats[base + LISTENER] !== listener) this.noteProgress(listener);
      roster.wakeupOf(listener).signal();
      const nowMs = monotonicMs();
      if (nowMs - floats[base + PROGRESS_AT_MS] >= LONGEST_STALL_MS) return false;
      // It may be this very load that the listener is waiting for.
      if (writer === 'load' && nowMs < floats[base + BLOCKED_AT_MS] + BLOCKED_SIGN_MS) return false;
      threads.rearm();
      sleep(POLL_MS);
    }
    return true;
  }

  /** For a thread that is blocked on a load, which may in turn be waiting for this thread's listener. */
  relieve(): void {
    const { notices, roster, threads } = this.store;
    if (!this.isFull() || roster.elect(Role.LISTENER) !== threads.token) return;
    if (this.isDelivering) this.floats[this.base + BLOCKED_AT_MS] = monotonicMs();
    else this.deliverHere(notices.size());
  }

  private get isDelivering(): boolean {
    return delivering.has(this.store);
  }

  private noteProgress(listener: number): void {
    this.floats[this.base + PROGRESS_AT_MS] = monotonicMs();
    this.floats[this.base + LISTENER] = listener;
  }
}

/** What a write throws when `admits` is false. */
export function listenerStalled(): CacheError {
  return new CacheError(
    'LIMIT_EXCEEDED',
    "Nothing can be stored: removals are waiting for another thread's removalListener, which has " +
      `taken none for ${LONGEST_STALL_MS / 1000} s. Let that thread's event loop run, or give this thread a listener of its own.`,
  );
}

function toNotice({ key, value, cause }: Removal): Packet {
  const valueOffset = NOTICE_HEADER_BYTES + alignBytes(key.length);
  const notice = Packet.allocate(valueOffset + value.length, cause);
  const { slab, start } = notice;
  slab.words.set([key.length, value.tag], start >> 2);
  slab.bytes.set(key.view(), start + NOTICE_HEADER_BYTES);
  slab.bytes.set(value.view(), start + valueOffset);
  return notice;
}

function fromNotice({ slab, start, length, tag }: Packet): Removal {
  const [keyBytes, valueTag] = slab.words.subarray(start >> 2, (start >> 2) + 2);
  const valueOffset = NOTICE_HEADER_BYTES + alignBytes(keyBytes);
  return {
    key: new Packet(slab, start + NOTICE_HEADER_BYTES, keyBytes, 0),
    value: new Packet(slab, start + valueOffset, length - valueOffset, valueTag),
    cause: tag as Cause,
  };
}
