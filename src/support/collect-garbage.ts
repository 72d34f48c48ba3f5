/**
 * Collects this thread's garbage at once. The engine gives its collector to each context that is
 * made while a flag is on. There is no safer way: a failed allocation ends a worker on Node 26, and
 * `vm.measureMemory` can keep one from ending on Node 20.
 */
type Collector = (() => void) | undefined;

let collector: Collector;

export function collectGarbage(): void {
  collector ??= globalThis.gc ?? borrowCollector();
  // Buffers are freed in the background, and the second collection waits for that.
  collector?.();
  collector?.();
}

/** Nothing, if the runtime has no such flag, or another thread turned it off meanwhile. */
function borrowCollector(): Collector {
  const { setFlagsFromString } = process.getBuiltinModule('node:v8');
  const { runInNewContext } = process.getBuiltinModule('node:vm');
  const collectorOfNewContext = (): Collector => runInNewContext('globalThis.gc') as Collector;
  try {
    // The application may have turned the flag on, and then it stays on.
    const exposed = collectorOfNewContext();
    if (exposed) return exposed;
    setFlagsFromString('--expose-gc');
    const borrowed = collectorOfNewContext();
    setFlagsFromString('--no-expose-gc');
    return borrowed;
  } catch {
    return undefined;
  }
}
