/** Thrown by a job, it runs the job again after `ms` milliseconds, and counts no attempt. */
export class Snooze extends Error {
  override readonly name = 'Snooze';

  constructor(readonly ms: number) {
    super(`A job has asked to run again in ${ms} ms.`);
  }
}
