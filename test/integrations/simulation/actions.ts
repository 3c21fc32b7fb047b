// The deferred actions, which do what the plan says.
import { Snooze, type HooksService } from 'nest-hooks';
import { job } from '../../support/app';
import { whenAborted } from '../../support/async';
import { pause } from '../support/pause';
import { ambient, type Transaction } from './faulty-client';
import { now, type Attempt, type History, type Life } from './history';
import { hookOf, HOOKS, PlannedFailure, providersOfRuns, type SavedHook } from './hooks';
import { ACTIONS, ATTEMPTS, BACK_OFF, SNOOZE, type JobPlan, type Plan, type RunStep } from './plan';

export interface ActionOptions {
  plan: Plan;
  history: History;
  life: Life;
  hooks: Promise<HooksService>;
  onDeath: () => void;
}

export function providersOf(names: string[], options: ActionOptions) {
  const { plan, history } = options;
  const actions = names.map((name) => {
    const { isDelayed, isDebounced, isOrdered, skipFailed, isTransactional } = ACTIONS[name];
    const jobIn = ({ jobs }: SavedHook) => jobs.find(({ action }) => action === name)!;
    const settings = {
      on: HOOKS,
      when: (hook) => jobIn(hook) !== undefined,
      retry: { attempts: ATTEMPTS, delay: BACK_OFF, factor: 1 },
      ...(isDelayed && { delay: (hook) => jobIn(hook).delay ?? 0 }),
      ...(isDebounced && { debounce: { key: (hook) => jobIn(hook).key, wait: plan.debounceWait } }),
      ...(isOrdered && { ordered: { key: (hook) => jobIn(hook).orderKey, skipFailed } }),
      ...(isTransactional && { transactional: true, timeout: plan.timeout }),
    };
    return job(name, settings, (hook, context) => perform(options, jobIn(hook), context));
  });
  return [...actions, ...providersOfRuns(history)];
}

/** What a dead app does is not recorded. */
async function perform(options: ActionOptions, planned: JobPlan, context) {
  const { history, life, onDeath } = options;
  const { isTransactional = false } = ACTIONS[planned.action];
  if (life.diedAt) throw new PlannedFailure();
  if (ambient.getStore()) history.problems.push(`${planned.name} ran in a caller's transaction.`);
  if (isTransactional !== (context.transaction !== undefined)) {
    history.problems.push(`${planned.name} had the wrong \`context.transaction\`.`);
  }
  const earlier = history.attemptsOf(planned).length;
  const attempt: Attempt = {
    job: planned,
    id: context.jobId,
    life,
    number: context.attempt,
    startedAt: now(),
    endedAt: Infinity,
    rollbacks: 0,
  };
  history.attempts.push(attempt);
  context.onRollback(() => void attempt.rollbacks++);
  const { signal } = context;
  const end = (result: Attempt['result']) => {
    if (life.diedAt) throw new PlannedFailure();
    Object.assign(attempt, { endedAt: now(), wasSignalled: signal.aborted, result });
  };

  try {
    if (isTransactional) await saveEffect(options, attempt);
  } catch (error) {
    end('aborted');
    throw error;
  }
  // A transactional job that always outlasts its timeout would only fail.
  const duration = isTransactional && earlier > 0 ? 0 : planned.duration;
  if (duration > 0) {
    const work = pause(duration);
    await (planned.heedsSignal ? Promise.race([work, whenAborted(signal)]) : work);
  }
  if (planned.killsApp) onDeath();

  if (planned.heedsSignal && signal.aborted) {
    end('aborted');
    throw signal.reason;
  } else if (earlier < planned.snoozes) {
    end('snoozed');
    throw new Snooze(SNOOZE);
  } else if (earlier < planned.snoozes + planned.failures) {
    end('failed');
    throw new PlannedFailure();
  }
  end('succeeded');
}

/** Each attempt saves an order of its own, so the table shows which of them have counted. */
async function saveEffect({ history, life, hooks }: ActionOptions, attempt: Attempt) {
  const id = `run-${10_000 + history.attempts.length}`;
  const { followUp } = attempt.job;
  const jobs = followUp ? [{ ...followUp, name: `${id}/${followUp.action}` }] : [];
  const step: RunStep = { kind: 'run', id, jobs, fails: false };
  const run = history.addOwnRun(step, life, (transaction: Transaction) =>
    transaction.send(`INSERT INTO orders (id) VALUES ('${id}')`),
  );
  run.verdict = 'if saved';
  run.own!.fate = 'in doubt';
  attempt.effect = run;
  await (await hooks).runHook(hookOf(step));
}
