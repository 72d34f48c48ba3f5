import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';

/** A path in a folder of its own, which is removed when the test ends. */
export function scratchPath() {
  const folder = mkdtempSync(join(tmpdir(), 'threadcache-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return join(folder, 'cache.snapshot');
}

/** Stops `Date.now()` at `nowMs`, and returns a function that moves it. */
export function fakeWallClock(nowMs = Date.UTC(2026, 0, 1)) {
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => nowMs);
  onTestFinished(() => spy.mockRestore());
  return (ms) => void (nowMs += ms);
}
