// Tables as text for the terminal, and as Markdown for the docs.

import { availableParallelism, cpus, totalmem, type } from 'node:os';

export function describeMachine() {
  const processor = cpus()[0]?.model.trim() ?? 'Unknown processor';
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  const system = `${type()} ${process.arch}`;
  return `${processor}, ${availableParallelism()} cores, ${memory}, ${system}, Node ${process.versions.node}.`;
}

/** Columns of figures are set flush right. */
function findFigureColumns({ columns, rows }) {
  const isFigure = (cell) => /^([-+]?[\d,.]+(%|×.*| \S+)?)?$/.test(cell);
  return columns.map((_, column) => rows.every((row) => isFigure(row[column])));
}

function layOut(rows, flushRight = []) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const pad = (cell, column) =>
    flushRight[column] ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}

function withoutCodeMarks(text) {
  return text.replaceAll('`', '');
}

export function toText(table) {
  if (table.skipped) return `${table.title}: skipped, as ${table.skipped}.`;
  const cells = [table.columns, ...table.rows].map((row) => row.map(withoutCodeMarks));
  const [header, ...lines] = layOut(cells, findFigureColumns(table));
  const rule = '-'.repeat(Math.max(header.length, ...lines.map((line) => line.length)));
  const note = table.note ? [table.note] : [];
  return withoutCodeMarks([table.title, rule, header, rule, ...lines, ...note].join('\n'));
}

export function toMarkdown(table) {
  const rule = findFigureColumns(table).map((isFigure) => (isFigure ? '--:' : '---'));
  const lines = [table.columns, rule, ...table.rows].map(
    (row) => `| ${row.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`,
  );
  return [`**${table.title}**`, lines.join('\n'), table.note].filter(Boolean).join('\n\n');
}

/** Counts the targets that hold, and repeats the rows of those that do not. */
export function summariseTargets(tables) {
  const targets = tables
    .filter((table) => table.columns?.at(-1) === 'Holds')
    .flatMap((table) => table.rows.filter((row) => row.at(-1) !== ''));
  if (targets.length === 0) return 'These sections have no targets.';
  const missed = targets.filter((row) => row.at(-1) !== 'yes');
  return [
    `${targets.length - missed.length} of ${targets.length} targets hold.`,
    ...missed.map((row) => `  Missed: ${withoutCodeMarks(row.slice(0, -1).join(' | '))}`),
  ].join('\n');
}
