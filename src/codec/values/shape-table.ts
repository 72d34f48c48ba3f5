import type { ShapeTable } from '../types.js';
import { OutOfMemory } from '../../memory/backing.js';
import type { Mailbox } from '../../store/mailbox.js';
import { Packet } from '../../support/packet.js';

/** Keeps the codec's shapes in a mailbox that is never emptied. UTF-16 holds any string exactly. */
export function shapeTableIn(mailbox: Mailbox): ShapeTable {
  return {
    readFrom: (from) => mailbox.readFrom(from).map((packet) => packet.view().toString('utf16le')),
    append(expectedLength, shapes): boolean {
      const packets = shapes.map((shape) => Packet.from(Buffer.from(shape, 'utf16le')));
      try {
        return mailbox.postIfSize(expectedLength, packets);
      } catch (error) {
        if (error instanceof OutOfMemory) return false;
        throw error;
      }
    },
  };
}
