import { aJobDelay, findProblem, invalidOption, required } from '../support/check-options.js';

/**
 * Throw it from a job to run the job again later. Its rollbacks are called, no attempt is counted
 * and nothing is reported. Outside a job it is an ordinary error.
 */
export class Snooze extends Error {
  override readonly name = 'Snooze';

  constructor(
    /** Milliseconds to wait, up to ten years. With 0 or less, the job is due at once. */
    readonly ms: number,
  ) {
    const problem = findProblem({ ms }, { ms: required(aJobDelay) });
    if (problem) throw invalidOption('`new Snooze(ms)`', problem);
    super(
      `The action has asked to run again in ${ms} ms. Only a job can: give it \`defer: true\`.`,
    );
  }
}
