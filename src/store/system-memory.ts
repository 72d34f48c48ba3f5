import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';

interface MemoryLimits {
  /** The least of the machine's memory, a container's limit and the process's own limits. */
  availableBytes: number;
  /** `ulimit -v`, which counts reserved addresses as well. */
  addressSpaceBytes: number;
}

let limits: MemoryLimits | undefined;

/** What the process may use, read once. */
export function memoryLimits(): MemoryLimits {
  if (limits) return limits;
  const addressSpaceBytes = resourceLimit('address space');
  const containerBytes = process.constrainedMemory() || Infinity;
  const dataBytes = resourceLimit('data size');
  const availableBytes = Math.min(totalmem(), containerBytes, dataBytes, addressSpaceBytes);
  return (limits = { availableBytes, addressSpaceBytes });
}

function resourceLimit(name: string): number {
  try {
    const line = new RegExp(`^Max ${name}\\s+(\\d+)`, 'm');
    return Number(line.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? Infinity);
  } catch {
    // Only Linux has the file.
    return Infinity;
  }
}
