import { fail, succeed } from '../outcome.js';
import type { Run } from '../run.js';
import { Step } from '../step.js';

/** What `collect` gives. */
export interface CollectResult<R = unknown> {
  /** The values that are not `undefined`, in run order. */
  results: { action: string; value: R }[];
  /** The failures that `continueOnError` let pass, in run order. */
  errors: { action: string; error: unknown }[];
}

class CollectStep extends Step {
  /** The siblings that are in progress must hear of it, and no other may start. */
  protected override onFatal(error: unknown): void {
    this.run.abort(error);
  }

  /** Nothing is passed on, so `strictReturns` has nothing to check. */
  protected override checkResult(): void {}
}

/** Gives every action the original hook, up to `concurrency` of them at a time. */
export async function collect(run: Run, concurrency: number): Promise<unknown> {
  const started: { step: Step; value?: unknown }[] = [];
  const isOpen = (): boolean => run.hasNext && !run.aborted;
  const work = async (): Promise<void> => {
    while (isOpen()) {
      const entry: (typeof started)[number] = {
        step: new CollectStep(run, run.nextAction(), run.hook),
      };
      started.push(entry);
      entry.value = await entry.step.perform();
    }
  };

  const workers: Promise<void>[] = [];
  while (workers.length < concurrency && isOpen()) workers.push(work());
  // A worker fails only with the error that the run was aborted for.
  await Promise.allSettled(workers);
  if (run.aborted) return fail(run, run.aborted.error);

  const collected: CollectResult = { results: [], errors: [] };
  for (const { step, value } of started) {
    const action = step.action.name;
    if (step.outcome === 'failed') collected.errors.push({ action, error: step.error });
    else if (value !== undefined) collected.results.push({ action, value });
  }
  return succeed(run, collected);
}
