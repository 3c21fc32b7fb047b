// What the work of one `hooks.transaction` does.
import type { Dialect } from '../../support/database';
import { times, type Dice } from '../dice';
import type { RunStep } from '../plan';

/** A run whose inline action saves the order, and then takes `steps`. */
export type OwnRunStep = RunStep & { steps: OwnStep[]; passesHandle: boolean };

/** A step that `fails` is caught, and the work goes on. */
export type BlockStep = {
  kind: 'savepoint' | 'raw savepoint' | 'unit';
  steps: OwnStep[];
  fails: boolean;
};

export type OwnStep =
  | OwnRunStep
  | BlockStep
  | { kind: 'side by side'; steps: OwnStep[] }
  | { kind: 'independent'; plan: TransactionPlan }
  /** If it `isHeld`, it saves only when the call around it has settled. */
  | { kind: 'not awaited'; step: OwnRunStep | BlockStep; isHeld: boolean }
  /** Its action outlasts its timeout, and saves when the transaction is over. */
  | { kind: 'given up'; run: OwnRunStep }
  /** An SQL error that the work catches. With `hidden end`, the database has rolled back too. */
  | { kind: 'hidden error' | 'hidden conflict' | 'hidden end' }
  /** A deadlock or a serialisation failure, which the work does not catch. */
  | { kind: 'conflict' };

export interface TransactionPlan {
  /** The steps of each attempt. */
  attempts: OwnStep[][];
  fails: boolean;
  isolation?: 'read committed' | 'repeatable read';
  /** A plain unit around it, which has no say. */
  unitAround?: 'succeeds' | 'fails';
}

export interface TransactionSetting {
  dialect: Dialect;
  /** Whether a second transaction can be open beside the first. */
  hasPool: boolean;
  run(): RunStep;
}

interface Position {
  depth: number;
  /** Whether other steps are going on beside this one, outside its savepoints. */
  isCrowded: boolean;
}

export class TransactionPlanner {
  constructor(
    private readonly dice: Dice,
    private readonly setting: TransactionSetting,
  ) {}

  any(depth = 2): TransactionPlan {
    const { dice } = this;
    const count = dice.pick([1, 1, 1, 2, 3]);
    const attempts = times(count, (index) => {
      const steps = this.work({ depth, isCrowded: false });
      const conflicts =
        this.setting.dialect !== 'sqlite' && dice.chance(index < count - 1 ? 0.7 : 0.03);
      return conflicts ? [...steps, this.conflict(steps)] : steps;
    });
    return {
      attempts,
      fails: dice.chance(0.15),
      isolation: dice.pick([undefined, undefined, 'read committed', 'repeatable read']),
      unitAround: dice.pick([undefined, undefined, undefined, 'succeeds', 'fails']),
    };
  }

  /** Many runs at once, which share statements. */
  burst(runs: RunStep[]): TransactionPlan {
    const steps = runs.map((run) => ({ ...run, steps: [], passesHandle: false }));
    return { attempts: [[{ kind: 'side by side', steps }]], fails: false };
  }

  /** The work of a transaction or a savepoint. */
  private work(position: Position): OwnStep[] {
    const { dice } = this;
    const steps = this.steps(position);
    // Half of them come last, where no later statement shows them.
    const place = dice.pick([steps.length, dice.below(steps.length)]);
    if (dice.chance(0.16)) steps.splice(place, 0, this.hidden(position));
    else if (dice.chance(0.08)) steps.push(this.notAwaited());
    return steps;
  }

  private steps(position: Position): OwnStep[] {
    return times(this.dice.pick([1, 1, 2]), () => this.step(position));
  }

  private step({ depth, isCrowded }: Position): OwnStep {
    const { dice } = this;
    if (depth === 0 || dice.chance(0.45)) return this.run();
    const inner = { depth: depth - 1, isCrowded };
    const kind = dice.pick([
      ...(['savepoint', 'savepoint', 'savepoint', 'run', 'side by side', 'side by side'] as const),
      ...(isCrowded ? [] : (['raw savepoint', 'unit', 'given up', 'independent'] as const)),
    ]);
    if (kind === 'run') return { ...this.run(), steps: this.steps(inner) };
    if (kind === 'side by side') return this.sideBySide(inner);
    if (kind === 'given up') return { kind, run: { ...this.run(), fails: false } };
    if (kind === 'raw savepoint' || kind === 'unit') {
      return { kind, steps: this.steps(inner), fails: dice.chance(0.5) };
    }
    if (kind === 'independent' && this.setting.hasPool) return { kind, plan: this.any(0) };
    return this.savepoint(inner);
  }

  private savepoint(position: Position): BlockStep {
    return { kind: 'savepoint', steps: this.work(position), fails: this.dice.chance(0.4) };
  }

  private sideBySide({ depth, isCrowded }: Position): OwnStep {
    const { dice } = this;
    const kinds = times(2 + dice.below(2), () => dice.pick(['run', 'savepoint']));
    const position = { depth, isCrowded: isCrowded || kinds.includes('run') };
    const steps = kinds.map((kind) => (kind === 'run' ? this.run() : this.savepoint(position)));
    return { kind: 'side by side', steps };
  }

  private run(): OwnRunStep {
    return { ...this.setting.run(), steps: [], passesHandle: this.dice.chance(0.2) };
  }

  private hidden({ isCrowded }: Position): OwnStep {
    const { dice } = this;
    if (this.setting.dialect === 'postgres') {
      return { kind: dice.pick(['hidden error', 'hidden conflict']) };
    }
    // A real end comes with a statement's error, and so never between a check and its write.
    return { kind: isCrowded || dice.chance(0.25) ? 'hidden error' : 'hidden end' };
  }

  private conflict(before: OwnStep[]): OwnStep {
    // A savepoint would wait for its turn behind one that is held.
    if (before.at(-1)!.kind === 'not awaited') return { kind: 'conflict' };
    const steps: OwnStep[] = [this.run(), { kind: 'conflict' }];
    return this.dice.chance(0.3) ? { kind: 'savepoint', steps, fails: false } : steps[1];
  }

  private notAwaited(): OwnStep {
    const { dice } = this;
    const run = this.run();
    const step = dice.pick([run, { kind: 'savepoint', steps: [run], fails: false } as BlockStep]);
    return { kind: 'not awaited', step, isHeld: dice.chance(0.6) };
  }
}
