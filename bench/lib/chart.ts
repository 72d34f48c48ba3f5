// Horizontal bar charts, as SVG. Bars start at zero and are linear. Each is labelled with its
// figure, and threadcache's are the coloured ones.

export interface Bar {
  label: string;
  value: number;
  figure: string;
}

export interface Chart {
  title: string;
  caption: string;
  groups: { label: string; bars: Bar[] }[];
  /** What a full-length bar stands for. Without it, the largest value in the bar's own group. */
  fullValue?: number;
}

const WIDTH = 760;
const MARGIN = 20;
const BAR_LEFT = 240;
const LONGEST_BAR = 420;
const BAR_HEIGHT = 14;
const LINE_HEIGHT = 20;
const GROUP_GAP = 10;

function escapeXml(content: string): string {
  return content.replaceAll('`', '').replace(/[&<>"]/g, (mark) => `&#${mark.charCodeAt(0)};`);
}

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text ${`x="${x}" y="${y}" ${attributes}`.trim()}>${escapeXml(content)}</text>`;
}

function drawBar({ label, value, figure }: Bar, fullValue: number, baseline: number): string[] {
  const length = Math.max(1, Math.round((LONGEST_BAR * value) / (fullValue || 1)));
  const colour = label.startsWith('threadcache') ? '#0969da' : '#afb8c1';
  const top = baseline - BAR_HEIGHT + 2;
  return [
    text(BAR_LEFT - 8, baseline, label, 'text-anchor="end"'),
    `<rect x="${BAR_LEFT}" y="${top}" width="${length}" height="${BAR_HEIGHT}" fill="${colour}"/>`,
    text(BAR_LEFT + length + 6, baseline, figure),
  ];
}

export function drawChart({ title, caption, groups, fullValue }: Chart): string {
  let y = MARGIN + 14;
  const shapes = [
    text(MARGIN, y, title, 'font-size="17" font-weight="bold"'),
    text(MARGIN, (y += LINE_HEIGHT), caption, 'fill="#59636e"'),
  ];
  for (const { label, bars } of groups) {
    shapes.push(text(MARGIN, (y += GROUP_GAP + LINE_HEIGHT), label, 'font-weight="bold"'));
    const scale = fullValue ?? Math.max(...bars.map(({ value }) => value));
    for (const bar of bars) shapes.push(...drawBar(bar, scale, (y += LINE_HEIGHT)));
  }
  const height = y + MARGIN;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" role="img" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">`,
    `<title>${escapeXml(title)}</title>`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...shapes,
    '</svg>\n',
  ].join('\n');
}

/** Bars for `{ label: value }`, with each value written by `formatValue`. */
export function barsOf(
  values: Record<string, number>,
  formatValue: (value: number) => string,
): Bar[] {
  return Object.entries(values).map(([label, value]) => ({
    label,
    value,
    figure: formatValue(value),
  }));
}
