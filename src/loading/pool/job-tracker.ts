/**
 * Keeps a seat's `runningJob` true through a loader's callbacks and promises, so that the supervisor
 * can tell which load ended or hung a thread. It slows every promise, so it is on only for suspects.
 */
import { AsyncResource, createHook, executionAsyncResource } from 'node:async_hooks';
import type { Seat } from './seats.js';

export class JobTracker {
  private readonly jobOf = new WeakMap<object, number>();
  /** The job whose loader is on the stack, or 0. */
  private calling = 0;
  private hook: ReturnType<typeof createHook> | undefined;

  constructor(private readonly seat: Seat) {}

  start(): void {
    if (this.hook) return;
    const init = (_id: number, _type: string, _trigger: number, resource: object): void => {
      const job = this.calling || this.jobOf.get(executionAsyncResource());
      if (job) this.jobOf.set(resource, job);
    };
    this.hook = createHook({ init, before: this.publish }).enable();
    // No hook runs before an unhandled rejection.
    process.on('uncaughtExceptionMonitor', this.publish);
  }

  stop(): void {
    if (!this.hook) return;
    this.hook.disable();
    this.hook = undefined;
    process.off('uncaughtExceptionMonitor', this.publish);
    this.seat.runningJob = 0;
  }

  /** Says whose loader is about to be called, or with 0 that it has returned. */
  setCalling(job: number): void {
    this.seat.runningJob = this.calling = job;
  }

  private readonly publish = (): void => {
    const resource = executionAsyncResource();
    // An AsyncResource is entered from another callback, which goes on after it.
    if (this.calling || resource instanceof AsyncResource) return;
    this.seat.runningJob = this.jobOf.get(resource) ?? 0;
  };
}
