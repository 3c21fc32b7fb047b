// The hooks, and the providers that act during a run or just after its commit.
import { HookInterceptor } from 'nest-hooks';
import { action } from '../../support/app';
import { raise } from '../../support/async';
import { now, type History } from './history';
import type { JobPlan, RunStep } from './plan';

export class SavedHook {
  constructor(
    readonly id: string,
    readonly jobs: JobPlan[],
  ) {}
}

/** Only this class has an interceptor, since a run without one takes another path. */
export class InterceptedHook extends SavedHook {}

/** Its inline action has a timeout. */
export class SlowHook extends SavedHook {}

export const HOOKS = [SavedHook, InterceptedHook, SlowHook];

export function hookOf({ id, jobs, fails }: RunStep) {
  return fails ? new InterceptedHook(id, jobs) : new SavedHook(id, jobs);
}

export class PlannedFailure extends Error {
  constructor() {
    super('It fails as planned.');
  }
}

@HookInterceptor(InterceptedHook)
class FailingInterceptor {
  async interceptRun(_run, next) {
    await next();
    throw new PlannedFailure();
  }
}

/** They leave out the runs whose transactions something else has opened. */
export function providersOfRuns(history: History) {
  const runOf = ({ id }: SavedHook) => history.runs.get(id)!;
  const when = (hook: SavedHook) => runOf(hook).own !== undefined;
  const save = async (hook: SavedHook, context) => {
    const own = runOf(hook).own!;
    own.hasBegun = true;
    context.onRollback(() => void own.rollbacks++);
    // After an abort, any other error would be reported.
    await own.inline(context.transaction).catch((error) => raise(context.signal.reason ?? error));
  };
  const afterCommit = (hook: SavedHook, context) => {
    const run = runOf(hook);
    run.own!.afterCommits++;
    run.commitBy = Math.min(run.commitBy, now());
    if (context.transaction)
      history.problems.push(`${hook.id} had a transaction after its commit.`);
  };
  return [
    FailingInterceptor,
    action(
      'save',
      { on: [SavedHook], when: (hook) => when(hook) && !(hook instanceof SlowHook) },
      save,
    ),
    action('saveSlowly', { on: [SlowHook], timeout: 5 }, save),
    action('afterCommit', { on: [SavedHook], when, afterCommit: true }, afterCommit),
  ];
}

export function explain(error: any): string {
  return error?.cause ? `${error} ${explain(error.cause)}` : String(error);
}
