// All that a seed decides. The order in which the apps' statements meet is left to the machine.
import { createHash } from 'node:crypto';
import type { BackEndName } from '../support/back-ends';
import type { Dialect } from '../support/database';

export const SHORTEST_LEASE = 600;
export const ATTEMPTS = 3;
export const BACK_OFF = 60;
export const CONCURRENCY = 3;

/** On MySQL, only an exact comparison tells `Mail` from `mail`. */
export const ACTIONS = { shop: ['mail', 'remind', 'reindex'], billing: ['Mail'] };
export type Service = keyof typeof ACTIONS;

/** The service at each place. When an app ends, a new one takes its place. */
export const PLACES: Service[] = ['shop', 'shop', 'shop', 'billing'];

/** The saves and the faults begin within this many milliseconds. */
const SPAN = 1500;
const SAVES = 40;

export interface SetUp {
  dialect: Dialect;
  /** For SQLite, a pool is a second connection for transactions. */
  connections: 'pool' | 'one connection';
  backEnd: BackEndName;
}

export interface JobPlan {
  name: string;
  action: string;
  duration: number;
  /** How many of its attempts throw, before one succeeds. */
  failures: number;
  heedsSignal: boolean;
  delay?: number;
  key?: string;
  killsApp?: boolean;
}

export type RunStep = { kind: 'run'; id: string; jobs: JobPlan[]; fails: boolean };

/** A step that `fails` is caught, and the save goes on. */
export type Step =
  RunStep | { kind: 'unit' | 'savepoint' | 'savepoint in a unit'; steps: Step[]; fails: boolean };

export interface SavePlan {
  at: number;
  place: number;
  transaction: 'ambient' | 'by hand' | 'none';
  /** How many units of work are around the transaction. */
  units: number;
  steps: Step[];
  /** Milliseconds between the last step and the end. */
  hold: number;
  ending: 'commit' | 'rollback' | 'throw after the commit';
  /** A save of the same debounce key, which begins after this one's steps and commits first. */
  overtaker?: SavePlan;
}

const TARGETS = ['any', 'write', 'commit', 'claim', 'keys', 'update', 'delete'] as const;

/** It waits from `at` for the app's next statement of the kind `target`. */
export interface FaultPlan {
  at: number;
  place: number;
  target: (typeof TARGETS)[number];
  effect: 'failure' | 'pause' | 'death';
  /** Before or after the statement has taken effect. */
  moment: 'before' | 'after';
}

export interface OperationPlan {
  at: number;
  place: number;
  kind: 'retry' | 'drain' | 'shutdown';
}

export type Plan = ReturnType<typeof planOf>;

export function nameOf({ dialect, connections, backEnd }: SetUp) {
  return `${dialect}, ${connections}, ${backEnd}`;
}

/** Whether an open transaction leaves the relay free to work. */
export function hasServerPool({ dialect, connections }: SetUp) {
  return connections === 'pool' && dialect !== 'sqlite';
}

/** Every third seed has no fault. */
export function planOf(setUp: SetUp, seed: number, lease: number) {
  const dice = new Dice(`${nameOf(setUp)} ${seed}`);
  const hasFaults = seed % 3 !== 0;
  const saves = new SavePlanner(dice, lease);
  const somewhere = (span = SPAN) => ({ at: dice.below(span), place: dice.below(PLACES.length) });
  const fault = (): FaultPlan => ({
    ...somewhere(),
    target: dice.pick(TARGETS),
    effect: dice.pick(['failure', 'failure', 'failure', 'failure', 'pause', 'death']),
    moment: dice.pick(['before', 'after']),
  });
  const operation = (): OperationPlan => ({
    ...somewhere(1.5 * SPAN),
    kind: dice.pick(['retry', 'retry', 'retry', 'drain', 'shutdown']),
  });
  const hasKiller = hasFaults && setUp.backEnd === 'in process' && dice.chance(0.15);
  return {
    ...setUp,
    lease,
    /** A renewal is up to six statements. If none takes this long, it is in time. */
    slow: lease / 12,
    pollInterval: dice.pick([40, 80, 150]),
    debounceWait: dice.pick([0, 0, 40]),
    /** `query` need give no other rows, and the outbox then takes other paths. */
    givesOnlyRowsOfSelect: dice.chance(0.25),
    /** The most that a statement spends on its way, in milliseconds. */
    latency: dice.pick([0, 2, 6]),
    saves: [...times(SAVES, () => saves.any()), ...(hasKiller ? [saves.killer()] : [])],
    faults: hasFaults ? times(6 + dice.below(14), fault) : [],
    operations: times(6, operation),
  };
}

class SavePlanner {
  private runs = 0;
  private overtakers = 0;

  constructor(
    private readonly dice: Dice,
    private readonly lease: number,
  ) {}

  any(): SavePlan {
    const { dice } = this;
    const place = dice.below(PLACES.length);
    const service = PLACES[place];
    // More of them could use up a pool, since each holds a connection while it waits for another.
    if (service === 'shop' && this.overtakers < 4 && dice.chance(0.15)) {
      return this.overtaken(place);
    }
    const transaction = dice.pick(['ambient', 'ambient', 'by hand', 'by hand', 'none']);
    const units = dice.pick([0, 0, 1, 1, 2]);
    const at = dice.below(SPAN);
    const hold = dice.pick([0, 0, 0, 5, 30]);
    const save = { at, place, transaction, units, hold };
    if (transaction === 'none' && units === 0) {
      return { ...save, steps: [this.run(service)], ending: 'commit' };
    }
    const endings: SavePlan['ending'][] = ['commit', 'commit', 'commit', 'rollback'];
    if (transaction !== 'none' && units > 0) endings.push('throw after the commit');
    const steps = this.steps(service, transaction !== 'none', 2);
    return { ...save, steps, ending: dice.pick(endings) };
  }

  killer(): SavePlan {
    return this.plain(0, { action: 'mail', killsApp: true }, 0);
  }

  private overtaken(place: number): SavePlan {
    // A key of its own shows what becomes of the last commit. A shared one has more races.
    const key = this.dice.chance(0.5) ? this.key() : `pair ${this.overtakers}`;
    this.overtakers++;
    const job = { action: 'reindex', key };
    const save = this.plain(place, job, this.dice.below(SPAN));
    return { ...save, overtaker: this.plain((place + 1) % 3, job, 0) };
  }

  private plain(place: number, job: Partial<JobPlan>, at: number): SavePlan {
    const id = `run-${++this.runs}`;
    const jobs = [{ ...this.job(id, job.action!), ...job }];
    const steps: Step[] = [{ kind: 'run', id, jobs, fails: false }];
    return { at, place, transaction: 'by hand', units: 0, steps, hold: 0, ending: 'commit' };
  }

  private steps(service: Service, hasSavepoints: boolean, depth: number): Step[] {
    const { dice } = this;
    return times(dice.pick([1, 1, 2]), () => {
      if (depth === 0 || dice.chance(0.7)) return this.run(service);
      const kind = hasSavepoints ? dice.pick(['unit', 'savepoint', 'savepoint in a unit']) : 'unit';
      const steps = this.steps(service, hasSavepoints, depth - 1);
      return { kind, steps, fails: dice.chance(0.5) };
    });
  }

  private run(service: Service): RunStep {
    const id = `run-${++this.runs}`;
    const actions = new Set([this.dice.pick(ACTIONS[service])]);
    if (service === 'shop' && this.dice.chance(0.5)) actions.add('reindex');
    const jobs = [...actions].map((action) => this.job(id, action));
    return { kind: 'run', id, jobs, fails: this.dice.chance(0.12) };
  }

  private job(run: string, action: string): JobPlan {
    const { dice } = this;
    const isLong = dice.chance(0.04);
    return {
      name: `${run}/${action}`,
      action,
      duration: isLong ? 1.5 * this.lease : dice.pick([0, 0, 5, 20, 80]),
      failures: isLong || dice.chance(0.7) ? 0 : dice.pick([1, 2, ATTEMPTS, ATTEMPTS, 99]),
      heedsSignal: dice.chance(0.5),
      ...(action === 'remind' && { delay: dice.pick([30, 150, 400]) }),
      ...(action === 'reindex' && { key: this.key() }),
    };
  }

  private key() {
    return this.dice.pick(['a', 'a', 'a', 'b', 'b', 'c', 'd']);
  }
}

/** Random numbers that follow from a text. */
export class Dice {
  private throws = 0;

  constructor(private readonly seed: string) {}

  below(limit: number) {
    const hash = createHash('sha256').update(`${this.seed} ${this.throws++}`).digest();
    return hash.readUInt32BE() % limit;
  }

  chance(share: number) {
    return this.below(1000) < share * 1000;
  }

  pick<const T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }
}

function times<T>(count: number, make: () => T): T[] {
  return Array.from({ length: count }, make);
}
