// Tables as text for the terminal, and as Markdown for the docs.

import { availableParallelism, cpus, totalmem, type } from 'node:os';
import { type Outcome, type Table, isMeasured } from './table.js';

export function describeMachine(): string {
  const processor = cpus()[0]?.model.trim() ?? 'Unknown processor';
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  const system = `${type()} ${process.arch}`;
  return `${processor}, ${availableParallelism()} cores, ${memory}, ${system}, Node ${process.versions.node}.`;
}

/** Columns of figures are set flush right. */
function findFigureColumns({ columns, rows }: Table): boolean[] {
  const isFigure = (cell: string) => /^([-+]?[\d,.]+(%|×.*| \S+( \S+×)?)?)?$/.test(cell);
  return columns.map((_, column) => rows.every((row) => isFigure(row[column])));
}

function layOut(rows: string[][], flushRight: boolean[]): string[] {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const pad = (cell: string, column: number) =>
    flushRight[column] ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}

function withoutCodeMarks(text: string): string {
  return text.replaceAll('`', '');
}

export function toText(table: Outcome): string {
  if (!isMeasured(table)) return `${table.title}: skipped, as ${table.skipped}.`;
  const cells = [table.columns, ...table.rows].map((row) => row.map(withoutCodeMarks));
  const [header, ...lines] = layOut(cells, findFigureColumns(table));
  const rule = '-'.repeat(Math.max(header.length, ...lines.map((line) => line.length)));
  const note = table.note ? [table.note] : [];
  return withoutCodeMarks([table.title, rule, header, rule, ...lines, ...note].join('\n'));
}

/** On the page a target says whether it was missed, and a row does not repeat the name above it. */
function forPage(table: Table): Table {
  const shown = table.pageRows ?? table.rows;
  const rows = shown.map(([name, ...cells], i) => [
    name === shown[i - 1]?.[0] ? '' : name,
    ...cells,
  ]);
  if (!hasTargets(table)) return { ...table, rows };
  const merge = (row: string[]) => {
    const [target, holds] = row.slice(-2);
    return [...row.slice(0, -2), isMissed(holds) ? `${target}, **missed**` : target];
  };
  return { ...table, columns: table.columns.slice(0, -1), rows: rows.map(merge) };
}

const hasTargets = (table: Table) => table.columns.at(-1) === 'Holds';
const isMissed = (holds: string | undefined) => holds === 'NO';

export function toMarkdown(measured: Table): string {
  const table = forPage(measured);
  const rule = findFigureColumns(table).map((isFigure) => (isFigure ? '--:' : '---'));
  const lines = [table.columns, rule, ...table.rows].map(
    (row) => `| ${row.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`,
  );
  return [`**${table.title}**`, lines.join('\n'), table.note].filter(Boolean).join('\n\n');
}

/** Counts the targets that hold, and repeats the rows of those that do not. */
export function summariseTargets(tables: Outcome[]): string {
  const targets = tables
    .filter(isMeasured)
    .filter(hasTargets)
    .flatMap((table) => table.rows.filter((row) => row.at(-1) !== ''));
  if (targets.length === 0) return 'These sections have no targets.';
  const missed = targets.filter((row) => isMissed(row.at(-1)));
  return [
    `${targets.length - missed.length} of ${targets.length} targets hold.`,
    ...missed.map((row) => `  Missed: ${withoutCodeMarks(row.slice(0, -1).join(' | '))}`),
  ].join('\n');
}
