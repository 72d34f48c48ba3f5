import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';

interface MemoryLimits {
  /** The least of the machine's memory, a container's limit and the process's own limits. */
  availableBytes: number;
  /** `ulimit -v`, which counts reserved addresses as well. */
  addressSpaceBytes: number;
  /** `ulimit -d`. */
  dataBytes: number;
}

/**
 * A quarter of `ulimit -d`, within these bounds, is left to the engine, which aborts the process if
 * it is refused memory. Node 26 can take 135 MiB more just to run and optimize a loop of writes.
 */
const LEAST_HEADROOM_BYTES = 64 * 2 ** 20;
const MOST_HEADROOM_BYTES = 256 * 2 ** 20;

let limits: MemoryLimits | undefined;

/** What the process may use, read once. */
export function memoryLimits(): MemoryLimits {
  if (limits) return limits;
  const addressSpaceBytes = resourceLimit('address space');
  const containerBytes = process.constrainedMemory() || Infinity;
  const dataBytes = resourceLimit('data size');
  const availableBytes = Math.min(totalmem(), containerBytes, dataBytes, addressSpaceBytes);
  return (limits = { availableBytes, addressSpaceBytes, dataBytes });
}

/** Whether the process can take this much more and still stay clear of `ulimit -d`. */
export function hasRoomFor(extraBytes: number): boolean {
  const { dataBytes } = memoryLimits();
  if (dataBytes === Infinity) return true;
  const usedBytes = 1024 * (numberInFile('/proc/self/status', /^VmData:\s+(\d+)/m) ?? 0);
  const headroomBytes = Math.max(
    LEAST_HEADROOM_BYTES,
    Math.min(dataBytes / 4, MOST_HEADROOM_BYTES),
  );
  return usedBytes + extraBytes + headroomBytes <= dataBytes;
}

/** The addresses that the process has reserved, or 0 where the system does not say. */
export function addressSpaceInUseBytes(): number {
  return 1024 * (numberInFile('/proc/self/status', /^VmSize:\s+(\d+)/m) ?? 0);
}

function resourceLimit(name: string): number {
  return numberInFile('/proc/self/limits', new RegExp(`^Max ${name}\\s+(\\d+)`, 'm')) ?? Infinity;
}

function numberInFile(path: string, pattern: RegExp): number | undefined {
  try {
    const digits = pattern.exec(readFileSync(path, 'latin1'))?.[1];
    return digits === undefined ? undefined : Number(digits);
  } catch {
    // Only Linux has these files.
    return undefined;
  }
}
