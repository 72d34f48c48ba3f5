import { isDeepStrictEqual } from 'node:util';

/** Whether two values have the same structure, whatever the order of their properties. */
export function structurallyEqual(a: unknown, b: unknown): boolean {
  return isDeepStrictEqual(a, b);
}
