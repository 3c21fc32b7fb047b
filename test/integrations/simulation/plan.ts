// All that a seed decides. The order in which the apps' statements meet is left to the machine.
import type { BackEndName } from '../support/back-ends';
import type { Dialect } from '../support/database';
import { Dice, times } from './dice';
import { SavePlanner } from './save-planner';
import type { TransactionPlan } from './transactions/plan';

export const SHORTEST_LEASE = 600;
export const ATTEMPTS = 3;
export const BACK_OFF = 60;
export const SNOOZE = 90;
export const CONCURRENCY = 3;

/** The saves and the faults begin within this many milliseconds. */
export const SPAN = 1500;
const SAVES = 40;

interface ActionKind {
  isDelayed?: boolean;
  isDebounced?: boolean;
  isOrdered?: boolean;
  skipFailed?: boolean;
  isTransactional?: boolean;
}

export const ACTIONS: Record<string, ActionKind> = {
  mail: {},
  // On MySQL, only an exact comparison tells it from `mail`.
  Mail: {},
  remind: { isDelayed: true },
  reindex: { isDebounced: true },
  webhook: { isOrdered: true, isDelayed: true },
  notify: { isOrdered: true, skipFailed: true },
  credit: { isTransactional: true },
  book: { isOrdered: true, isTransactional: true },
};

/** In front of BullMQ, the shops have no worker, and `partner` runs the jobs that stay in the table. */
export type Service = 'shop' | 'billing' | 'partner';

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
  /** How many of its attempts snooze, and how many throw after those, before one succeeds. */
  snoozes: number;
  failures: number;
  heedsSignal: boolean;
  delay?: number;
  /** Of `debounce`. */
  key?: string;
  orderKey?: string;
  /** The job that each attempt of a transactional job starts. */
  followUp?: JobPlan;
  killsApp?: boolean;
}

export type RunStep = { kind: 'run'; id: string; jobs: JobPlan[]; fails: boolean };

/** A step that `fails` is caught, and the save goes on. */
export type Step =
  RunStep | { kind: 'unit' | 'savepoint' | 'savepoint in a unit'; steps: Step[]; fails: boolean };

/** A save whose transaction, if it has one, is not the library's. */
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
  /** A save of the same key, which begins after this one's steps and commits first. */
  overtaker?: SavePlan;
}

/** A save through `hooks.transaction`. */
export interface OwnSavePlan {
  at: number;
  place: number;
  transaction: TransactionPlan;
}

const SAVE_TARGETS = ['any', 'write', 'commit'] as const;
const RELAY_TARGETS = ['relay', 'claim', 'keys', 'order', 'update', 'delete'] as const;
const JOB_TARGETS = ["job's delete", "job's commit"] as const;
const TARGETS = [...SAVE_TARGETS, ...RELAY_TARGETS, ...JOB_TARGETS];

/** It waits from `at` for the app's next statement of the kind `target`. */
export interface FaultPlan {
  at: number;
  place: number;
  target: (typeof TARGETS)[number];
  /** A `pause` holds up all of the app's statements. `silence` and `delay` hit only the one. */
  effect: 'failure' | 'pause' | 'death' | 'silence' | 'delay';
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

/** Whether its jobs run from the table, also in front of BullMQ. */
export function staysInTable(action: string) {
  return Boolean(ACTIONS[action].isOrdered || ACTIONS[action].isTransactional);
}

/** Every third seed has no fault. Of five seeds, one has a table of version 1, and one an upgraded one. */
export function planOf(setUp: SetUp, seed: number, lease: number) {
  const dice = new Dice(`${nameOf(setUp)} ${seed}`);
  const hasFaults = seed % 3 !== 0;
  const table = (['new', 'new', 'version 1', 'upgraded', 'new'] as const)[seed % 5];
  const shop = Object.keys(ACTIONS).filter(
    (name) => name !== 'Mail' && !(table === 'version 1' && ACTIONS[name].isOrdered),
  );
  const actions = { shop, billing: ['Mail'], partner: shop.filter(staysInTable) };
  /** The service at each place. When an app ends, a new one takes its place. */
  const places: Service[] = ['shop', 'shop', 'shop', 'billing'];
  if (setUp.backEnd === 'on BullMQ') places.push('partner', 'partner');

  const saves = new SavePlanner(dice, { ...setUp, lease, actions });
  const somewhere = (span = SPAN) => ({ at: dice.below(span), place: dice.below(places.length) });
  const moment = () => dice.pick(['before', 'after']);
  const fault = (): FaultPlan => ({
    ...somewhere(),
    target: dice.pick(TARGETS),
    effect: dice.pick(['failure', 'failure', 'failure', 'failure', 'pause', 'death']),
    moment: moment(),
  });
  // One connection answers in order, so there a late answer is a pause.
  const unanswered = (): FaultPlan => ({
    ...somewhere(),
    target: dice.pick(RELAY_TARGETS),
    effect: dice.pick(['silence', 'delay']),
    moment: moment(),
  });
  // Random faults hardly ever fall on the moments at which a second effect is nearest.
  const nearCommits = (): FaultPlan[] => {
    const at = (index: number) => ({
      at: 0,
      place: setUp.backEnd === 'on BullMQ' ? 4 + (index % 2) : index,
    });
    return [
      { ...at(0), target: "job's delete", effect: 'pause', moment: 'before' },
      { ...at(1), target: "job's commit", effect: 'death', moment: 'after' },
      { ...at(2), target: "job's commit", effect: 'failure', moment: moment() },
    ];
  };
  const operation = (): OperationPlan => ({
    ...somewhere(1.5 * SPAN),
    kind: dice.pick(['retry', 'retry', 'retry', 'drain', 'shutdown']),
  });
  const hasKiller = hasFaults && setUp.backEnd === 'in process' && dice.chance(0.15);
  return {
    ...setUp,
    table,
    actions,
    places,
    lease,
    /** Of a transactional job. */
    timeout: lease,
    /** How long the relay waits for an answer. */
    deadline: Math.max(lease / 2, 1000),
    /** A renewal is up to six statements. If none takes this long, it is in time. */
    slow: lease / 12,
    pollInterval: dice.pick([40, 80, 150]),
    debounceWait: dice.pick([0, 0, 40]),
    /** Of the transactional jobs. */
    isolation: dice.pick(['read committed', 'read committed', 'repeatable read', 'serializable']),
    /** `query` need give no other rows, and the outbox then takes other paths. */
    givesOnlyRowsOfSelect: dice.chance(0.25),
    /** The most that a statement spends on its way, in milliseconds. */
    latency: dice.pick([0, 2, 6]),
    saves: [
      ...times(SAVES, () => saves.any()),
      saves.burst(),
      ...(hasKiller ? [saves.killer()] : []),
    ],
    faults: [
      ...times(hasFaults ? 6 + dice.below(14) : 0, fault),
      ...(hasFaults && hasServerPool(setUp) && seed % 3 === 1 ? nearCommits() : []),
      ...times(hasFaults && hasServerPool(setUp) ? 1 + dice.below(3) : 0, unanswered),
    ],
    operations: times(6, operation),
  };
}
