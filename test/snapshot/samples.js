/** The entries in format-1.snapshot, which was saved at the start of 2026 under version 'é1'. */
class Point {
  constructor(x, y) {
    Object.assign(this, { x, y });
  }
}

export const classes = {
  Point: { class: Point, encode: ({ x, y }) => [x, y], decode: ([x, y]) => new Point(x, y) },
};

const loop = { name: 'loop' };
loop.self = loop;

export const SAMPLES = [
  ['text', 'plain'],
  ['', ''],
  [1, 'Ünïcode 名 \ud800'],
  [1n, -0],
  [true, null],
  [['user', 7], { id: 7, at: new Date(0), tags: ['a', 'b'], address: { zip: 1.5 } }],
  [{ b: 1, a: new Date(5) }, new Map([[1n, new Set([/x/g, undefined])]])],
  [Buffer.of(1, 2), Buffer.of(3)],
  ['floats', Float64Array.of(1, NaN)],
  ['loop', loop],
  [new Point(1, 2), [new Point(3, 4)]],
  ['tagged', 42, { tags: ['x', '名', '\ud800', ''] }],
  ['timed', 'for a day', { ttl: '1d' }],
];
