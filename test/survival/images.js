/** An image is a copy of all the shared memory of a cache, as it was at one instant. */

const MARK_BYTES = 2 ** 16;
const ROOM_TO_GROW_BYTES = 2 ** 22;

/** Returns a function that takes an image, or returns nothing if no byte has changed. */
export function camera(handle) {
  const buffers = [handle.control, ...handle.regions];
  let last = [];
  return () => {
    const parts = buffers.map((buffer, i) => {
      const bytes = new Uint8Array(buffer, 0, buffer.byteLength);
      return last[i] && Buffer.compare(bytes, last[i]) === 0 ? last[i] : bytes.slice();
    });
    return parts.every((part, i) => part === last[i]) ? undefined : (last = parts);
  };
}

/** A handle to new memory that holds the image. `original` is the handle that it was taken from. */
export function develop(original, [control, ...regions]) {
  const filled = (bytes, options) => {
    const buffer = new SharedArrayBuffer(bytes.length, options);
    new Uint8Array(buffer, 0, bytes.length).set(bytes);
    return buffer;
  };
  // A region is recognised by the low bits of its maximum length.
  const roomFor = (i) => ROOM_TO_GROW_BYTES + (original.regions[i].maxByteLength % MARK_BYTES);
  return {
    ...original,
    control: filled(control),
    regions: regions.map((bytes, i) => filled(bytes, { maxByteLength: roomFor(i) })),
    clock: original.clock?.slice(0),
  };
}
