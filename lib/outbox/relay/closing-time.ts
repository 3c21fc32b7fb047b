import type { ShutdownTime } from '../../jobs/job-queue.js';

/** Of the longest job so far, this much still counts after each further one. */
const MEMORY = 0.99;

/** Decides which jobs a shutdown still starts: those that can be expected to end before it aborts them. */
export class ClosingTime {
  /** For each action, about how long the longest of its recent jobs took. */
  private readonly durations = new Map<string, number>();
  private shutdown: { readonly endsAt: number; readonly total: number } | undefined;

  noteJob(action: string, duration: number): void {
    this.durations.set(action, Math.max(duration, MEMORY * (this.durations.get(action) ?? 0)));
  }

  set({ left, total }: ShutdownTime): void {
    this.shutdown = { endsAt: performance.now() + left, total };
  }

  mayStart(action: string): boolean {
    if (!this.shutdown) return true;
    const { endsAt, total } = this.shutdown;
    const duration = this.durations.get(action);
    const needed = duration === undefined ? total / 2 : 1.5 * duration + total / 10;
    return endsAt - performance.now() > needed;
  }
}
