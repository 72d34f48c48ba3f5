// Writes tables into docs/performance.md, between `<!-- bench:ID -->` and `<!-- /bench:ID -->`, and
// their charts beside it. A table's ID is its section's name, unless it has an `id` of its own.

import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { format } from 'prettier';
import { drawChart } from './chart.js';
import { describeMachine, toMarkdown } from './report.js';

const PAGE = new URL('../../docs/performance.md', import.meta.url);

async function writeChart(id, chart) {
  const path = `charts/${id}.svg`;
  await mkdir(new URL('charts/', PAGE), { recursive: true });
  await writeFile(new URL(path, PAGE), drawChart(chart));
  return `![${chart.title}](${path})`;
}

/** A block with no markers yet goes at the end of the page, so that a run is never lost. */
function replaceBlock(page, id, content) {
  const opening = `<!-- bench:${id} -->`;
  const closing = `<!-- /bench:${id} -->`;
  const block = [opening, content, closing].join('\n\n');
  const start = page.indexOf(opening);
  const end = page.indexOf(closing, start);
  if (start < 0 || end < 0) return `${page}\n${block}\n`;
  return page.slice(0, start) + block + page.slice(end + closing.length);
}

/** Publishes one section's tables. What was skipped keeps its earlier figures. */
export async function publish(section, tables) {
  const blocks = new Map();
  for (const table of tables.filter(({ skipped }) => !skipped)) {
    const id = table.id ?? section;
    const chart = table.chart ? [await writeChart(id, table.chart)] : [];
    blocks.set(id, [...(blocks.get(id) ?? []), ...chart, toMarkdown(table)]);
  }

  let page = await readFile(PAGE, 'utf8');
  for (const [id, parts] of blocks) {
    page = replaceBlock(page, id, [...parts, `_${describeMachine()}_`].join('\n\n'));
  }
  const style = { parser: 'markdown', embeddedLanguageFormatting: 'off' };
  await writeFile(PAGE, await format(page, style));
}
