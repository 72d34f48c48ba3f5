/** Keeps one thread's writes to a name in order, where a write takes more than one round trip. */
export class WriteOrder {
  private readonly lastWrites = new Map<string, Promise<unknown>>();

  isWriting(name: string): boolean {
    return this.lastWrites.has(name);
  }

  run<T>(name: string, write: () => Promise<T>): Promise<T> {
    const current = this.lastWrites.get(name)?.then(write, write) ?? write();
    this.lastWrites.set(name, current);
    return current.finally(() => {
      if (this.lastWrites.get(name) === current) this.lastWrites.delete(name);
    });
  }

  /** Runs `write` after all that have begun, and at once if there are none. */
  afterAll<T>(write: () => Promise<T>): Promise<T> {
    if (this.lastWrites.size === 0) return write();
    return Promise.allSettled(this.lastWrites.values()).then(write);
  }
}
