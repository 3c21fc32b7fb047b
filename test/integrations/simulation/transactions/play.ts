// Makes one planned `hooks.transaction`, as a user's code would, and notes what is owed to each run.
import type { HooksService } from 'nest-hooks';
import { gate } from '../../../support/async';
import type { Dialect } from '../../support/database';
import { now, type History, type Life, type Run } from '../history';
import { explain, hookOf, PlannedFailure, SlowHook } from '../hooks';
import type { BlockStep, OwnRunStep, OwnStep, TransactionPlan } from './plan';

const BAD_STATEMENT = 'INSERT INTO orders (no_such_column) VALUES (1)';
const CONFLICTS = {
  postgres: "DO 'BEGIN RAISE EXCEPTION USING ERRCODE = ''40001''; END'",
  mysql: "SIGNAL SQLSTATE '40001' SET MYSQL_ERRNO = 1213",
};

/** The app in which a transaction is played. */
export interface Stage {
  hooks: HooksService;
  dialect: Dialect;
  history: History;
  life: Life;
  /** For the ORM. */
  options?: object;
  send(handle: any, sql: string): Promise<unknown>;
  /** Whether a fault explains this error of the handle's transaction. */
  isExcused(error: unknown, handle: any): boolean;
}

/** One attempt at an outermost transaction. */
interface Attempt {
  handle: unknown;
  runs: Run[];
  over: ReturnType<typeof gate>;
  hasReachedCommit?: boolean;
  hasMetConflict?: boolean;
  /** The work has done what the library may refuse, so any error is right. */
  mayFail?: boolean;
  /** The database has ended it, so later statements commit by themselves. */
  hasEnded?: boolean;
  isOver?: boolean;
}

/** One call of `hooks.transaction`. */
interface Call {
  settled: ReturnType<typeof gate>;
  /** The codes of which it must reject with one, though its work resolves. */
  owedCodes: string[];
  /** PostgreSQL refuses its statements. */
  isAborted?: boolean;
}

/** Where a step is taken. */
interface Scope {
  attempt: Attempt;
  call: Call;
  handle: unknown;
  /** For each step around it, the runs inside that. */
  lists: Run[][];
  isCrowded?: boolean;
  isInRawSavepoint?: boolean;
  /** What an inline action waits for, before it saves. */
  hold?: Promise<unknown>;
}

export class OwnTransaction {
  private readonly attempts: Attempt[] = [];
  private readonly leftovers: Promise<unknown>[] = [];
  private savepoints = 0;

  constructor(
    private readonly plan: TransactionPlan,
    private readonly stage: Stage,
    private readonly isIndependent = false,
  ) {}

  /** Never rejects. What is wrong goes to the history. */
  async make() {
    const { unitAround } = this.plan;
    if (unitAround && !this.isIndependent) {
      const unit = this.stage.hooks.unitOfWork(async () => {
        await this.transact();
        if (unitAround === 'fails') throw new PlannedFailure();
      });
      await unit.catch((error) => error instanceof PlannedFailure || this.complain(explain(error)));
    } else {
      await this.transact();
    }
    while (this.leftovers.length > 0) await Promise.allSettled(this.leftovers.splice(0));
  }

  private async transact() {
    const { plan, stage, attempts } = this;
    let call = newCall();
    const work = async (handle: unknown) => {
      const last = attempts.at(-1);
      if (last) {
        this.end(last, call, 'undone');
        const isOwed = last.hasMetConflict || stage.isExcused(undefined, last.handle);
        if (!isOwed) this.complain('ran its work again, after no conflict');
        call = newCall();
      }
      const attempt: Attempt = { handle, runs: [], over: gate() };
      const steps = plan.attempts[attempts.push(attempt) - 1];
      await this.takeSteps(steps, { attempt, call, handle, lists: [attempt.runs] });
      if (plan.fails) throw new PlannedFailure();
      attempt.hasReachedCommit = true;
      for (const run of attempt.runs) run.commitFrom = now();
    };
    const options = {
      attempts: plan.attempts.length,
      isolation: stage.dialect === 'sqlite' ? undefined : plan.isolation,
      independent: this.isIndependent,
      options: stage.options,
    };
    const failure = await failureOf(stage.hooks.transaction(work, options));

    const attempt = attempts.at(-1);
    const isExcused = failure && stage.isExcused(failure.error, attempt?.handle);
    if (!isExcused) this.judge(failure, attempt, call);
    if (!attempt) return;
    const isInDoubt = isExcused && attempt.hasReachedCommit;
    this.end(attempt, call, failure ? (isInDoubt ? 'in doubt' : 'undone') : 'kept');
  }

  private judge(failure: Failure, attempt: Attempt | undefined, call: Call) {
    if (!attempt) return this.complain(`did not begin: ${explain(failure?.error)}`);
    if (attempt.hasReachedCommit) return this.judgeResolved(failure, attempt, call);
    if (!failure) return this.complain('resolved, though its work had rejected');
    if (attempt.mayFail || call.isAborted || failure.error instanceof PlannedFailure) return;
    if (!attempt.hasMetConflict) this.complain(`failed: ${explain(failure.error)}`);
    else if (this.attempts.length < this.plan.attempts.length) {
      this.complain(`had attempts left after a conflict: ${explain(failure.error)}`);
    }
  }

  /** For a call whose work has resolved. */
  private judgeResolved(failure: Failure, attempt: Attempt, { owedCodes }: Call) {
    const codes = attempt.hasEnded ? [...owedCodes, 'HOOKS_NOT_COMMITTED'] : owedCodes;
    if (!failure) {
      if (codes.length > 0) this.complain(`resolved, in place of ${codes[0]}`);
    } else if (!codes.includes(failure.error?.code)) {
      const isRefusal = attempt.mayFail && String(failure.error?.code).startsWith('HOOKS_');
      if (!isRefusal) this.complain(`failed at its end: ${explain(failure.error)}`);
    }
  }

  private end(attempt: Attempt, call: Call, fate: 'kept' | 'undone' | 'in doubt') {
    for (const run of attempt.runs) {
      const own = run.own!;
      if (fate === 'undone' || own.fate === 'open') own.fate = fate;
      if (own.fate === 'in doubt') run.verdict = 'if saved';
      if (own.fate !== 'kept') continue;
      run.verdict = 'yes';
      run.commitBy = now();
      if (own.afterCommits === 0) own.isToldLate = true;
    }
    call.settled.open();
    attempt.isOver = true;
    attempt.over.open();
  }

  private async takeSteps(steps: OwnStep[], scope: Scope) {
    for (const step of steps) await this.take(step, scope);
  }

  private async take(step: OwnStep, scope: Scope): Promise<unknown> {
    const { stage } = this;
    const { attempt, call, handle } = scope;
    switch (step.kind) {
      case 'run':
        return this.run(step, scope);
      case 'unit':
        return this.caught(scope, 'taken back', (inner) =>
          stage.hooks.unitOfWork(() => this.block(step, inner)),
        );
      case 'raw savepoint':
        return this.caught(scope, 'gone unseen', (inner) => this.rawSavepoint(step, inner));
      case 'savepoint':
        return this.savepoint(step, scope);
      case 'side by side':
        return this.sideBySide(step.steps, scope);
      case 'independent':
        return new OwnTransaction(step.plan, stage, true).make();
      case 'given up':
        return this.giveUp(step.run, scope);
      case 'not awaited': {
        attempt.mayFail = true;
        if (step.isHeld) call.owedCodes.push('HOOKS_ABANDONED');
        const hold = step.isHeld ? call.settled : undefined;
        return void this.leftovers.push(this.take(step.step, { ...scope, hold }).catch(() => {}));
      }
      case 'conflict':
        attempt.hasMetConflict = !call.isAborted;
        return stage.send(handle, CONFLICTS[stage.dialect]);
      case 'hidden end':
        attempt.hasEnded = attempt.mayFail = true;
        return stage.send(handle, 'ROLLBACK').catch((error) => this.hide(error));
      default:
        if (stage.dialect === 'postgres') {
          call.isAborted = true;
          call.owedCodes.push('HOOKS_NOT_COMMITTED');
          attempt.mayFail ||= scope.isCrowded;
        }
        return stage
          .send(handle, step.kind === 'hidden error' ? BAD_STATEMENT : CONFLICTS.postgres)
          .catch((error) => this.hide(error));
    }
  }

  /** After a fault, it is not known what the statement has done. */
  private hide(error: unknown) {
    if (this.stage.isExcused(error, undefined)) throw error;
  }

  /** Catches a planned failure, which gives the runs inside that fate. */
  private async caught(
    scope: Scope,
    fate: 'taken back' | 'gone unseen',
    work: (scope: Scope) => Promise<unknown>,
  ) {
    const runs: Run[] = [];
    try {
      await work({ ...scope, lists: [...scope.lists, runs] });
    } catch (error) {
      if (!(error instanceof PlannedFailure)) throw error;
      for (const { own } of runs) {
        if (own!.fate === 'open') own!.fate = fate;
        else if (own!.fate === 'gone unseen' && fate === 'taken back') own!.fate = 'undone';
      }
    }
  }

  private async block({ steps, fails }: BlockStep, scope: Scope) {
    await this.takeSteps(steps, scope);
    if (fails) throw new PlannedFailure();
  }

  private async rawSavepoint(step: BlockStep, scope: Scope) {
    const send = (sql: string) => this.stage.send(scope.handle, sql);
    const name = `raw_${++this.savepoints}`;
    await send(`SAVEPOINT ${name}`);
    try {
      await this.block(step, { ...scope, isInRawSavepoint: true });
    } catch (error) {
      if (error instanceof PlannedFailure) await send(`ROLLBACK TO SAVEPOINT ${name}`);
      throw error;
    }
    await send(`RELEASE SAVEPOINT ${name}`);
  }

  private async savepoint(step: BlockStep, scope: Scope) {
    const { stage } = this;
    const { attempt } = scope;
    const [call, runs] = [newCall(), [] as Run[]];
    let hasResolved = false;
    const failure = await failureOf(
      stage.hooks.transaction(async (handle) => {
        await this.block(step, { ...scope, call, handle, lists: [...scope.lists, runs] });
        hasResolved = true;
      }),
    );
    call.settled.open();
    if (failure && stage.isExcused(failure.error, attempt.handle)) throw failure.error;
    if (failure) attempt.mayFail ||= scope.isCrowded;
    // The transaction may have been given up or aborted around it, and then any error is right.
    const mayFail = attempt.mayFail || scope.call.isAborted;
    if (hasResolved && !(failure && mayFail)) this.judgeResolved(failure, attempt, call);
    if (!failure) return;
    for (const { own } of runs) own!.fate = 'undone';
    const isPlanned = hasResolved || call.isAborted || failure.error instanceof PlannedFailure;
    if (!isPlanned) throw failure.error;
  }

  private async sideBySide(steps: OwnStep[], scope: Scope) {
    const isCrowded = scope.isCrowded || steps.some(({ kind }) => kind === 'run');
    const results = await Promise.allSettled(
      steps.map((step) => this.take(step, { ...scope, isCrowded })),
    );
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }

  private async giveUp(step: OwnRunStep, scope: Scope) {
    const run = this.note(step, { ...scope, hold: scope.attempt.over });
    run.own!.fate = 'undone';
    const failure = await failureOf(this.stage.hooks.runHook(new SlowHook(step.id, step.jobs)));
    if (failure?.error.code !== 'HOOKS_TIMEOUT') throw failure?.error;
  }

  /** Its failure does not undo the runs that have succeeded inside its action. */
  private async run(step: OwnRunStep, scope: Scope) {
    const own = this.note(step, scope).own!;
    const options = step.passesHandle ? { transaction: scope.handle } : {};
    const failure = await failureOf(this.stage.hooks.runHook(hookOf(step), options));
    if (!failure) return;
    if (!(failure.error instanceof PlannedFailure)) throw failure.error;
    if (own.fate === 'open') own.fate = 'taken back';
  }

  private note(step: OwnRunStep, scope: Scope) {
    const { history, life, dialect } = this.stage;
    const { attempt } = scope;
    const inline = async (transaction: unknown) => {
      if (!transaction) return this.complain(`gave ${step.id} no \`context.transaction\``);
      if (scope.hold) await scope.hold;
      run.own!.mayCommitAlone = attempt.hasEnded && !attempt.isOver;
      // On SQLite that savepoint has begun a transaction, which the outbox takes for the first one.
      if (run.own!.mayCommitAlone && scope.isInRawSavepoint && dialect === 'sqlite')
        run.verdict = 'maybe if saved';
      await this.stage.send(transaction, `INSERT INTO orders (id) VALUES ('${step.id}')`);
      await this.takeSteps(step.steps, { ...scope, handle: transaction });
    };
    const run = history.addOwnRun(step, life, (transaction) => {
      const done = inline(transaction);
      this.leftovers.push(done.catch(() => {}));
      return done;
    });
    for (const list of scope.lists) list.push(run);
    return run;
  }

  private complain(text: string) {
    const name = /run-\d+/.exec(JSON.stringify(this.plan))![0];
    this.stage.history.problems.push(`The transaction of ${name}, or a savepoint of it, ${text}`);
  }
}

type Failure = { error: any } | undefined;

function failureOf(work: Promise<unknown>): Promise<Failure> {
  return work.then(
    () => undefined,
    (error) => ({ error }),
  );
}

function newCall(): Call {
  return { settled: gate(), owedCodes: [] };
}
