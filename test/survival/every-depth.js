/** Calls `operation(i)` with a full stack, and then with a word more room each time, until it fits. */
export function withEveryDepth(operation) {
  const paddings = Array.from({ length: 16 }, (_, words) => Array(16 - words).fill(0));
  const results = { calls: 0, overflows: 0, fitted: 0, otherError: undefined };
  const call = () => operation(results.calls++);
  const descend = () => {
    try {
      descend();
    } catch {
      // The bottom.
    }
    for (let i = 0; i < paddings.length && results.fitted < 200; i++) {
      try {
        Reflect.apply(call, undefined, paddings[i]);
        results.fitted++;
      } catch (error) {
        if (error instanceof RangeError) results.overflows++;
        else results.otherError = error;
      }
    }
  };
  // Compiling takes far more stack than running, and would hide the library's own depths.
  for (let i = 0; i < 200; i++) call();
  descend();
  return results;
}
