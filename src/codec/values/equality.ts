/**
 * Node's deep equality cannot see #private fields, and finds an invalid Date unequal to itself. So
 * values are compared as they are stored: first as bytes, which settles most equal pairs, and then,
 * for order not to matter, as copies in which each encoded instance is its class and its data.
 */
import { isDeepStrictEqual } from 'node:util';
import type { Packet } from '../../support/packet.js';
import { ByteReader, ByteWriter } from '../bytes.js';
import { ClassRegistry } from '../classes.js';
import { ExactReader } from '../kinds/object-reader.js';
import { ExactWriter } from '../kinds/object-writer.js';
import type { Classes, Codec } from '../types.js';

/** Whether two values have the same structure, whatever the order of their properties. */
export function structurallyEqual<V>(
  a: V,
  b: V,
  { classes, codec }: { classes?: Classes; codec?: Codec<V> } = {},
): boolean {
  if (Object.is(a, b)) return true;
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return false;
  // The first is copied, since a codec may return the same buffer every time.
  if (codec && Buffer.from(codec.encode(a)).equals(codec.encode(b))) return true;
  const first = tryEncode(a, classes);
  const second = tryEncode(b, classes);
  if (!first || !second) return !codec && isDeeplyEqual(a, b);
  if (first.view().equals(second.view())) return true;
  const revealing = ClassRegistry.of(classes && withRevealingDecoders(classes));
  const reveal = (packet: Packet): unknown =>
    new ExactReader(new ByteReader(packet, 'value'), revealing).read();
  return isDeeplyEqual(reveal(first), reveal(second));
}

/** Node's comparison can run out of stack near the nesting limit. "Different" is the safe answer. */
function isDeeplyEqual(a: unknown, b: unknown): boolean {
  try {
    return isDeepStrictEqual(a, b);
  } catch (error) {
    if (error instanceof RangeError) return false;
    throw error;
  }
}

function tryEncode(value: unknown, classes: Classes | undefined): Packet | undefined {
  try {
    const bytes = new ByteWriter('value');
    new ExactWriter(bytes, ClassRegistry.of(classes)).write(value);
    return bytes.finish(0);
  } catch {
    return undefined; // Only a codec, or weakValues, can have stored it.
  }
}

function withRevealingDecoders(classes: Classes): Classes {
  const entries = Object.entries(classes).map(([name, entry]) => {
    if (typeof entry === 'function') return [name, entry];
    return [name, { class: entry.class, decode: (data: unknown) => [entry.class, data] }];
  });
  return Object.fromEntries(entries) as Classes;
}
