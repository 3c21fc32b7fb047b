// Makes one save outside `hooks.transaction`, and notes which of its jobs are due to run.
import { pause } from '../support/pause';
import type { App } from './apps';
import { ambient, isInjected, type Transaction } from './faulty-client';
import { now, type History, type Run } from './history';
import { explain, hookOf, PlannedFailure } from './hooks';
import type { RunStep, SavePlan, Step } from './plan';

/** Only on MySQL, with a `query` that hides the rows of `SHOW`. */
export const CANNOT_TAKE_BACK = /cannot tell whether its jobs are committed/;

export class Save {
  readonly runs: Run[] = [];
  private readonly takenBack = new Set<Run>();
  private transaction: Transaction | undefined;
  private savepoints = 0;
  private hasReachedCommit = false;

  constructor(
    private readonly plan: SavePlan,
    private readonly app: App,
    private readonly history: History,
    /** Called after the last step, while the transaction is open. */
    private readonly meanwhile: () => Promise<void>,
  ) {}

  /** Says whether it has gone as planned. */
  async make(): Promise<boolean> {
    const { plan, app, history } = this;
    let isAsPlanned = true;
    try {
      if (plan.transaction === 'none') await app.client.alone(() => this.inUnits(plan.units));
      else await this.inUnits(plan.units);
    } catch (error) {
      isAsPlanned = error instanceof PlannedFailure;
      const hasCause = isInjected(error) || app.life.diedAt || this.transaction?.isDeadlocked;
      if (!isAsPlanned && !hasCause) {
        history.problems.push(`The save of ${this.runs[0]?.step.id} failed: ${explain(error)}`);
      }
    }
    for (const run of this.runs) {
      run.verdict = this.verdictOn(run, isAsPlanned);
      if (isAsPlanned) run.commitBy = Math.min(run.commitBy, now());
    }
    return isAsPlanned;
  }

  private verdictOn(run: Run, isAsPlanned: boolean): Run['verdict'] {
    if (!this.hasReachedCommit) return 'no';
    if (this.transaction) {
      if (!this.takenBack.has(run)) return 'if saved';
      // A fault may have hit the statement that takes the rows back, or the app has said that it cannot.
      const hasWarned = this.history.logs.some(
        ({ life, message }) => life === run.life && CANNOT_TAKE_BACK.test(message),
      );
      return this.transaction.hasHadFault || hasWarned ? 'maybe if saved' : 'no';
    }
    if (this.takenBack.has(run)) return 'no';
    return isAsPlanned ? 'yes' : 'maybe';
  }

  private async inUnits(count: number): Promise<void> {
    const { plan, app } = this;
    if (count > 0) return app.hooks.unitOfWork(() => this.inUnits(count - 1));
    if (plan.transaction === 'none') return this.work();
    try {
      await app.client.transaction((transaction) => {
        this.transaction = transaction;
        return ambient.run(plan.transaction === 'ambient' ? transaction : undefined, () =>
          this.work(),
        );
      });
    } finally {
      // Only a unit inside a unit may use the handle again.
      if (this.transaction) this.transaction.isOffLimits = plan.units < 2;
    }
    if (plan.ending !== 'throw after the commit') return;
    // Time for another request to take the connection.
    await pause(plan.hold);
    throw new PlannedFailure();
  }

  private async work() {
    const { plan } = this;
    const commitsWithRun = plan.transaction === 'none' && plan.units === 0;
    this.hasReachedCommit = commitsWithRun;
    await this.takeSteps(plan.steps, plan.units);
    await this.meanwhile();
    if (plan.hold > 0) await pause(plan.hold);
    if (plan.ending === 'rollback') throw new PlannedFailure();
    if (commitsWithRun) return;
    this.hasReachedCommit = true;
    for (const run of this.runs) run.commitFrom = now();
  }

  private async takeSteps(steps: Step[], unitsAround: number) {
    for (const step of steps) {
      const first = this.runs.length;
      try {
        await this.takeStep(step, unitsAround);
      } catch (error) {
        if (!(error instanceof PlannedFailure)) throw error;
        // An outermost unit does not use a handle again, so there the commit alone decides.
        const isOutOfReach =
          step.kind === 'unit' && unitsAround === 0 && this.plan.transaction === 'by hand';
        if (!isOutOfReach) for (const run of this.runs.slice(first)) this.takenBack.add(run);
      }
    }
  }

  private async takeStep(step: Step, unitsAround: number) {
    if (step.kind === 'run') return this.run(step);
    const inner = async () => {
      await this.takeSteps(step.steps, unitsAround + (step.kind === 'savepoint' ? 0 : 1));
      if (step.fails) throw new PlannedFailure();
    };
    if (step.kind === 'savepoint') return this.inSavepoint(inner);
    return this.app.hooks.unitOfWork(step.kind === 'unit' ? inner : () => this.inSavepoint(inner));
  }

  private async inSavepoint(work: () => Promise<void>) {
    const name = `point_${++this.savepoints}`;
    await this.send(`SAVEPOINT ${name}`);
    try {
      await work();
    } catch (error) {
      await this.send(`ROLLBACK TO SAVEPOINT ${name}`);
      throw error;
    }
    await this.send(`RELEASE SAVEPOINT ${name}`);
  }

  private async run(step: RunStep) {
    const { app, plan } = this;
    const run = this.history.addRun(step, app.life);
    this.runs.push(run);
    await this.send(`INSERT INTO orders (id) VALUES ('${step.id}')`);
    const options = plan.transaction === 'by hand' ? { transaction: this.transaction } : {};
    try {
      await app.hooks.runHook(hookOf(step), options);
    } finally {
      if (step.fails) this.takenBack.add(run);
    }
  }

  private send(sql: string) {
    return this.app.client.send(sql, [], this.transaction);
  }
}
