/**
 * When values get larger, evicting the small ones leaves holes that the large ones do not fit.
 * Rather than grow past them, a write moves the blocks that follow a hole into other holes, until
 * the hole is large enough. The work is in proportion to the size of the write.
 */
import type { Arena } from './arena.js';
import type { Heap } from './heap.js';

/** Below this share of holes, growing wastes too little to be worth any moves. */
const TOLERATED_WASTE = 1 / 16;
const EFFORT_PER_WORD = 24;
/** What looking at a block costs, in words copied. */
const STEP_EFFORT = 16;

/**
 * Tries to leave a free block of `size` words. `move` copies a block to a new allocation and frees
 * it. Needs the lock, and commits.
 */
export function compactFor(
  size: number,
  heap: Heap,
  arena: Arena,
  move: (block: number) => void,
): void {
  if (heap.freeWords() < Math.max(2 * size, heap.top() * TOLERATED_WASTE)) return;
  for (let effort = size * EFFORT_PER_WORD; effort > 0; effort -= STEP_EFFORT) {
    if (heap.hasRoomFor(size)) return;
    const cursor = heap.cursor();
    const next = cursor + heap.sizeOf(cursor);
    if (heap.isFree(cursor) && heap.ownerOf(next) !== 0 && heap.findFree(heap.sizeOf(next)) !== 0) {
      effort -= heap.sizeOf(next);
      move(next);
    } else {
      heap.setCursor(next);
    }
    arena.commit();
  }
}
