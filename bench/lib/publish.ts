// Writes tables into docs/performance.md, between `<!-- bench:ID -->` and `<!-- /bench:ID -->`, and
// their charts beside it. A table's ID is its section's name, unless it has an `id` of its own.

import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { format } from 'prettier';
import { type Chart, drawChart } from './chart.js';
import { describeMachine, toMarkdown } from './report.js';
import { type Outcome, isMeasured } from './table.js';

/** From bench/dist/lib, where this runs. */
const PAGE = new URL('../../../docs/performance.md', import.meta.url);

async function writeChart(id: string, chart: Chart): Promise<string> {
  const path = `charts/${id}.svg`;
  await mkdir(new URL('charts/', PAGE), { recursive: true });
  await writeFile(new URL(path, PAGE), drawChart(chart));
  return `![${chart.title}](${path})`;
}

/** A block with no markers yet goes at the end of the page, so that a run is never lost. */
function replaceBlock(page: string, id: string, content: string): string {
  const opening = `<!-- bench:${id} -->`;
  const closing = `<!-- /bench:${id} -->`;
  const block = [opening, content, closing].join('\n\n');
  const start = page.indexOf(opening);
  const end = page.indexOf(closing, start);
  if (start < 0 || end < 0) return `${page}\n${block}\n`;
  return page.slice(0, start) + block + page.slice(end + closing.length);
}

/**
 * Publishes one section's tables. What was skipped keeps its earlier figures. A machine other than
 * the one that the page opens with is named under them.
 */
export async function publish(section: string, tables: Outcome[]): Promise<void> {
  const blocks = new Map<string, string[]>();
  for (const table of tables.filter(isMeasured)) {
    if (table.pageRows?.length === 0) continue;
    const id = table.id ?? section;
    const chart = table.chart ? [await writeChart(id, table.chart)] : [];
    blocks.set(id, [...(blocks.get(id) ?? []), ...chart, toMarkdown(table)]);
  }

  let page = await readFile(PAGE, 'utf8');
  const introduction = page.slice(0, page.indexOf('<!-- bench:'));
  const machine = introduction.includes(describeMachine()) ? [] : [`_${describeMachine()}_`];
  for (const [id, parts] of blocks) {
    page = replaceBlock(page, id, [...parts, ...machine].join('\n\n'));
  }
  const style = { parser: 'markdown', embeddedLanguageFormatting: 'off' } as const;
  await writeFile(PAGE, await format(page, style));
}
