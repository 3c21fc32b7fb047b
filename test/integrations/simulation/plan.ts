// All that a seed decides. The order in which the apps' statements meet is left to the machine.
import type { BackEndName } from '../support/back-ends';
import type { Dialect } from '../support/database';
import type { TransactionPlan } from './transactions/plan';

export const SHORTEST_LEASE = 600;
export const ATTEMPTS = 3;
export const BACK_OFF = 60;
export const SNOOZE = 90;
export const CONCURRENCY = 3;

/** The saves and the faults begin within this many milliseconds. */
export const SPAN = 1500;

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

/** Its `at` counts from the end of the one before, and its `fault` is armed then. */
export interface LoneSavePlan extends OwnSavePlan {
  fault?: FaultPlan;
}

const SAVE_TARGETS = ['any', 'write', 'commit'] as const;
export const RELAY_TARGETS = ['relay', 'claim', 'keys', 'order', 'update', 'delete'] as const;
const JOB_TARGETS = ["job's delete", "job's commit"] as const;
export const TARGETS = [...SAVE_TARGETS, ...RELAY_TARGETS, ...JOB_TARGETS];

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

export interface Plan extends SetUp {
  table: 'new' | 'version 1' | 'upgraded';
  actions: Record<Service, string[]>;
  /** The service at each place. When an app ends, a new one takes its place. */
  places: Service[];
  lease: number;
  /** Of a transactional job. */
  timeout: number;
  /** How long the relay waits for an answer. */
  deadline: number;
  /** A renewal is up to six statements. If none takes this long, it is in time. */
  slow: number;
  pollInterval: number;
  debounceWait: number;
  /** Of the transactional jobs. */
  isolation: string;
  /** `query` need give no other rows, and the outbox then takes other paths. */
  givesOnlyRowsOfSelect: boolean;
  /** The most that a statement spends on its way, in milliseconds. */
  latency: number;
  saves: (SavePlan | OwnSavePlan)[];
  faults: FaultPlan[];
  operations: OperationPlan[];
  /** One by one, after all the rest. */
  loneSaves: LoneSavePlan[];
}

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
