import type { Packet } from '../support/packet.js';

/** Any class, whatever its constructor takes and even if that is private. */
export type Class<T = object> = NewableFunction & { readonly prototype: T };

/** A class whose instances are stored as the plain data that `encode` returns. */
export interface EncodedClass<T = object, Data = unknown> {
  class: Class<T>;
  encode(instance: T): Data;
  decode(data: Data): T;
}

/** Classes by the name they are stored under, which must be the same in every thread. */
export type Classes = Record<string, Class | EncodedClass>;

/** Replaces the built-in encoding of values. */
export interface Codec<V> {
  encode(value: V): Uint8Array;
  decode(bytes: Uint8Array): V;
}

/** The options that decide how values are encoded. */
export interface ValueOptions<V> {
  classes?: Classes;
  codec?: Codec<V>;
}

/** Turns keys into bytes that are equal exactly when the keys are the same entry. */
export interface KeyCodec<K> {
  /** The packet of a primitive is scratch, good until the next `encode`; an object's is its own. */
  encode(key: K): Packet;
  decode(packet: Packet): K;
}

/** Turns values into bytes and back. */
export interface ValueCodec<V> {
  /** The packet may be scratch, good until the next `encode` of a value on this thread. */
  encode(value: V): Packet;
  /** Returns a value that shares nothing with `packet`, which may be scratch. */
  decode(packet: Packet): V;
  /** The same, deeply frozen if freezing can protect all of it. If not, none of it is frozen. */
  decodeFrozen(packet: Packet): Decoded<V>;
}

/** What `decodeFrozen` made. */
export interface Decoded<V> {
  value: V;
  /** Whether nobody can change the value, so that reads may share it. */
  isFrozen: boolean;
  /** Roughly what a frozen value holds of the heap, erring high. 0 for any other. */
  heapBytes: number;
}

/** An append-only list in shared memory, where the threads of a cache agree on object shapes. */
export interface ShapeTable {
  /** Takes no lock, so it may count a shape that is being added. */
  length(): number;
  /** The shapes from position `from` on. Takes a lock. */
  readFrom(from: number): string[];
  /** Adds `shape` if the list still has `expectedLength` items, and memory is not refused. */
  append(expectedLength: number, shape: string): void;
}
