import { Attempt } from '../runner/attempt.js';
import { Run } from '../runner/run.js';
import { Step } from '../runner/step.js';
import { ignore } from '../support/eventual.js';
import { PayloadReader } from './format/payload-reader.js';
import { PayloadWriter } from './format/payload-writer.js';
import { WrittenPayload } from './format/written-payload.js';
import { NewJob } from './new-job.js';
import { ActiveJob } from './worker/active-jobs.js';

const specimens: object[] = [];

/**
 * Keeps a blank instance of each short-lived class that a job passes through. If a full garbage
 * collection finds none, V8 forgets the class's shape, and drops all code that it has optimised
 * for that. So each burst of jobs after a quiet time would start cold. Nothing reads them.
 */
export function keepSpecimens(): void {
  if (specimens.length > 0) return;
  const blank = {} as never;
  const blankRun = (): Run => new Run(blank, blank, blank, blank, false);
  const limits = { types: blank, maxBytes: 0, onLoss: ignore };
  specimens.push(
    Object.assign(blankRun(), { deferred: [] }),
    Object.assign(blankRun(), { job: blank }),
    new Step(blankRun(), blank, blank),
    new Attempt(blankRun(), blank, 1),
    new PayloadWriter(1, '', limits, 0),
    new NewJob(blank, new WrittenPayload(1, blank, 0), undefined, blank),
    new PayloadReader(blank, undefined),
    new ActiveJob(blank, ignore),
  );
}
