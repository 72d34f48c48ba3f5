// The runner's options. They travel in the environment, so that every process and thread that a
// section starts has them too.

/** A smoke run: short rounds and small sizes, to see that everything works. */
export const quick = process.env.BENCH_QUICK === '1';

/** The folder of access traces, if one was given. */
export const tracesFolder = process.env.BENCH_TRACES || undefined;

/** The cache sizes at which speed is measured. */
export const KEY_COUNTS = quick ? [1000, 10_000] : [1000, 100_000];

/** Whether to measure the row of this name, which `--row` decides. */
export function isWanted(name: string): boolean {
  const plain = (text: string) => text.replaceAll('`', '').toLowerCase();
  return plain(name).includes(plain(process.env.BENCH_ROW ?? ''));
}

/** Says what is being measured now. On stderr, so that stdout holds only the tables. */
export function progress(text: string): void {
  process.stderr.write(`  ... ${text.replaceAll('`', '')}\n`);
}
