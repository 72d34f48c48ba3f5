import { OutOfMemory } from '../../memory/backing.js';
import type { Mailbox } from '../../memory/mailbox.js';
import { Packet } from '../../support/packet.js';
import type { ShapeTable } from '../types.js';

/** Keeps shapes in a mailbox that is never emptied. They are JSON, which UTF-8 holds exactly. */
export function shapeTableIn(mailbox: Mailbox): ShapeTable {
  return {
    length: () => mailbox.size(),
    readFrom: (from) => mailbox.readFrom(from).map((packet) => packet.view().toString()),
    append(expectedLength, shape): void {
      try {
        mailbox.postIfSize(expectedLength, [Packet.from(Buffer.from(shape))]);
      } catch (error) {
        if (!(error instanceof OutOfMemory)) throw error;
      }
    },
  };
}
