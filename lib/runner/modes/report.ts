import { after, type Eventual } from '../../support/eventual.js';
import { execute } from '../execute.js';
import { nextStep, runSequence, type Advance } from './sequence.js';
import type { Run } from '../run.js';
import type { StepOutcome } from '../step.js';

/** What `runWithReport` gives. */
export interface RunReport<T = unknown> {
  /** The value after the last action. */
  value: T;
  /** The name of the action that called `stop()`, if one did. */
  stoppedBy: string | undefined;
  /** The actions that the run reached, in run order. */
  steps: StepReport[];
}

/** One action's part in a `RunReport`. */
export interface StepReport {
  action: string;
  outcome: StepOutcome;
  /** All its attempts, with the pauses between them. */
  durationMs: number;
  /** Present if the outcome is `failed`. */
  error?: unknown;
}

export function executeWithReport(outer: Run): Eventual<RunReport> {
  // An interceptor may run the actions more than once. The report is of the last time.
  let latest: Run | undefined;
  let steps: StepReport[] = [];

  const advance: Advance = (run) => {
    const step = nextStep(run);
    const startedAt = performance.now();
    return after(step.perform(), (result) => {
      const { action, outcome, error } = step;
      const report = { action: action.name, outcome, durationMs: performance.now() - startedAt };
      steps.push(outcome === 'failed' ? { ...report, error } : report);
      return result;
    });
  };
  const outcome = execute(outer, (run) => {
    latest = run;
    steps = [];
    return runSequence(run, advance);
  });
  return after(outcome, (value) => ({ value, stoppedBy: latest?.stoppedBy?.name, steps }));
}
