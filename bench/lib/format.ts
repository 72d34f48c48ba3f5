// Figures as text, and targets.

export function formatCount(count: number): string {
  return count.toLocaleString('en-US');
}

function threeDigits(number: number): string {
  return number.toLocaleString('en-US', {
    minimumSignificantDigits: 3,
    maximumSignificantDigits: 3,
  });
}

export function formatTime(ns: number): string {
  if (ns < 999.5) return `${threeDigits(ns)} ns`;
  if (ns < 999.5e3) return `${threeDigits(ns / 1e3)} µs`;
  return `${threeDigits(ns / 1e6)} ms`;
}

export function formatBytes(bytes: number): string {
  if (bytes < 2 ** 10) return `${Number(bytes.toFixed(1))} B`;
  if (bytes < 2 ** 20) return `${threeDigits(bytes / 2 ** 10)} KiB`;
  return `${threeDigits(bytes / 2 ** 20)} MiB`;
}

export function formatRatio(ratio: number): string {
  return `${threeDigits(ratio)}×`;
}

/** Our time, and what multiple of a peer's it is. */
export function timeAndRatio(ourNs: number, peerNs: number): string {
  return `${formatTime(ourNs)}, ${formatRatio(ourNs / peerNs)}`;
}

/** How our time stands to a peer's, in words. */
export function compareTimes(ourNs: number, peerNs: number): string {
  return ourNs <= peerNs
    ? `${formatRatio(peerNs / ourNs)} as fast`
    : `${formatRatio(ourNs / peerNs)} the time`;
}

/** The last two columns of a table of targets. The runner sums up the tables that end in them. */
export const TARGET_COLUMNS = ['Target', 'Holds'];

/** The cells under `TARGET_COLUMNS` in a row that has no target. */
export const NO_TARGET = ['', ''];

export function verdict(holds: boolean): string {
  return holds ? 'yes' : 'NO';
}

/** The cells under `TARGET_COLUMNS` for a figure that has to reach `bound`. */
export function atLeast(figure: number, bound: number, unit = '×'): string[] {
  return [`≥ ${bound}${unit}`, verdict(figure >= bound)];
}

/** The cells under `TARGET_COLUMNS` for a figure that has to stay within `bound`. */
export function atMost(figure: number, bound: number, unit = '×'): string[] {
  return [`≤ ${bound}${unit}`, verdict(figure <= bound)];
}
