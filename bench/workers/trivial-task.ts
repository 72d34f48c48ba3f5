/** As little work as a task can do, so that only the trip to the pool is timed. */
export default function trivialTask(key: string): number {
  return key.length;
}
