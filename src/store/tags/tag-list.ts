/**
 * A list of tags as bytes, which bring back any string, even one with half a surrogate pair.
 *
 *   for each tag:   BYTES + IS_WIDE (1 word)   its Latin-1 or UTF-16, padded with zeros to a word
 */
import { Packet } from '../../support/packet.js';
import { wideHash } from '../index/hash.js';

const IS_WIDE = 1;
const WIDE_CHARACTER = /[^\0-\xff]/;

/** An entry's tags: at least one, and none twice. Its packet is owned. */
export interface TagList {
  packet: Packet;
  hashes: number[];
}

export function tagListOf(tags: readonly string[], seeds: Int32Array): TagList {
  const packet = encodeTags(tags);
  return { packet, hashes: hashTags(packet, seeds) };
}

export function encodeTags(tags: readonly string[]): Packet {
  const heads = tags.map((tag) =>
    WIDE_CHARACTER.test(tag) ? 4 * tag.length + IS_WIDE : 2 * tag.length,
  );
  const packet = Packet.allocate(
    heads.reduce((sum, head) => sum + bytesWith(head), 0),
    0,
  );
  const { words, bytes } = packet.slab;
  let at = packet.start;
  heads.forEach((head, i) => {
    const end = at + bytesWith(head);
    words[(end >> 2) - 1] = 0;
    words[at >> 2] = head;
    bytes.write(tags[i], at + 4, head >> 1, encodingOf(head));
    at = end;
  });
  return packet;
}

export function decodeTags(packet: Packet): string[] {
  const { bytes } = packet.slab;
  return mapTags(packet, (at, head) =>
    bytes.toString(encodingOf(head), at + 4, at + 4 + (head >> 1)),
  );
}

export function hashTags(packet: Packet, seeds: Int32Array): number[] {
  return mapTags(packet, (at, head) =>
    wideHash(new Packet(packet.slab, at, bytesWith(head), 0), seeds),
  );
}

function mapTags<T>({ slab, start, length }: Packet, map: (at: number, head: number) => T): T[] {
  const mapped: T[] = [];
  for (let at = start; at < start + length; at += bytesWith(slab.words[at >> 2])) {
    mapped.push(map(at, slab.words[at >> 2]));
  }
  return mapped;
}

/** What a tag takes, given its first word. */
function bytesWith(head: number): number {
  return 4 + 4 * Math.ceil((head >>> 1) / 4);
}

function encodingOf(head: number): BufferEncoding {
  return head & IS_WIDE ? 'utf16le' : 'latin1';
}
