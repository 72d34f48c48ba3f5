const neverChanges = new Int32Array(new SharedArrayBuffer(4));

/** Blocks this thread. */
export function sleep(durationMs: number): void {
  Atomics.wait(neverChanges, 0, 0, durationMs);
}
