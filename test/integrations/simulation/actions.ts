// The hook, and the providers that do with it what the plan says.
import { HookInterceptor } from 'nest-hooks';
import { job } from '../../support/app';
import { whenAborted } from '../../support/async';
import { pause } from '../support/pause';
import { ambient } from './faulty-client';
import { now, type Attempt, type History, type Life } from './history';
import { ACTIONS, ATTEMPTS, BACK_OFF, type JobPlan, type Plan } from './plan';

export class SavedHook {
  constructor(readonly jobs: JobPlan[]) {}
}

/** Only this class has an interceptor, since a run without one takes another path. */
export class InterceptedHook extends SavedHook {}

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

export interface ActionOptions {
  plan: Plan;
  history: History;
  life: Life;
  onDeath: () => void;
}

export function providersOf(options: ActionOptions) {
  const actions = ACTIONS[options.life.service].map((name) => {
    const jobIn = ({ jobs }: SavedHook) => jobs.find(({ action }) => action === name)!;
    const debounce = { key: (hook) => jobIn(hook).key, wait: options.plan.debounceWait };
    const settings = {
      on: [SavedHook, InterceptedHook],
      when: (hook) => jobIn(hook) !== undefined,
      retry: { attempts: ATTEMPTS, delay: BACK_OFF, factor: 1 },
      ...(name === 'remind' && { delay: (hook) => jobIn(hook).delay }),
      ...(name === 'reindex' && { debounce }),
    };
    return job(name, settings, (hook, context) => perform(options, jobIn(hook), context));
  });
  return [...actions, FailingInterceptor];
}

/** What a dead app does is not recorded. */
async function perform({ history, life, onDeath }: ActionOptions, planned: JobPlan, context) {
  if (life.diedAt) return;
  if (ambient.getStore()) history.problems.push(`${planned.name} ran in a caller's transaction.`);
  const fails = history.attemptsOf(planned).length < planned.failures;
  const attempt: Attempt = {
    job: planned,
    id: context.jobId,
    life,
    number: context.attempt,
    startedAt: now(),
    endedAt: Infinity,
  };
  history.attempts.push(attempt);
  const { signal } = context;
  if (planned.duration > 0) {
    const work = pause(planned.duration);
    await (planned.heedsSignal ? Promise.race([work, whenAborted(signal)]) : work);
  }
  if (planned.killsApp) onDeath();
  if (life.diedAt) return;

  attempt.endedAt = now();
  attempt.wasSignalled = signal.aborted;
  if (planned.heedsSignal && signal.aborted) {
    attempt.result = 'aborted';
    throw signal.reason;
  }
  attempt.result = fails ? 'failed' : 'succeeded';
  if (fails) throw new PlannedFailure();
}
