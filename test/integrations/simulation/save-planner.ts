// Makes up the saves of a plan, and their jobs.
import { times, type Dice } from './dice';
import { ACTIONS, ATTEMPTS, hasServerPool, SPAN } from './plan';
import type { JobPlan, OwnSavePlan, RunStep, SavePlan, Service, SetUp, Step } from './plan';
import { TransactionPlanner } from './transactions/plan';

const SHOPS = 3;
const BURST = 60;

interface Setting extends SetUp {
  lease: number;
  actions: Record<Service, string[]>;
}

export class SavePlanner {
  private runs = 0;
  private overtakers = 0;

  constructor(
    private readonly dice: Dice,
    private readonly setting: Setting,
  ) {}

  any(): SavePlan | OwnSavePlan {
    const { dice } = this;
    const place = dice.below(SHOPS + 1);
    const service = place < SHOPS ? 'shop' : 'billing';
    // More of them could use up a pool, since each holds a connection while it waits for another.
    if (service === 'shop' && this.overtakers < 4 && dice.chance(0.15)) {
      return this.overtaken(place);
    }
    const at = dice.below(SPAN);
    if (dice.chance(0.35)) return { at, place, transaction: this.transactions(service).any() };
    const transaction = dice.pick(['ambient', 'ambient', 'by hand', 'by hand', 'none']);
    const units = dice.pick([0, 0, 1, 1, 2]);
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

  /** A backlog of quick jobs, which makes an app claim ahead. Transactional and slow ones follow. */
  burst(): OwnSavePlan {
    const { dice } = this;
    const actions = ['mail', 'mail', 'notify'].filter((name) => this.shopHas(name));
    const runs = times(BURST, (index) => {
      const left = BURST - index;
      const action = left > 4 && left <= 10 ? 'credit' : dice.pick(actions);
      const duration = left > 4 ? 0 : this.setting.lease / 4;
      const job = { action, duration, failures: 0, snoozes: 0 };
      return this.runOf(action === 'notify' ? { ...job, orderKey: `burst ${index % 3}` } : job);
    });
    const transaction = this.transactions('shop').burst(runs);
    return { at: dice.below(SPAN / 2), place: dice.below(SHOPS), transaction };
  }

  /** A save in an app with nothing else to do, which claims its jobs as it inserts them. */
  lone(): OwnSavePlan {
    const transactions = this.transactions('billing');
    const job = { action: 'Mail', duration: 0, failures: 0, snoozes: 0 };
    const isPlain = this.dice.chance(0.6);
    const transaction = isPlain ? transactions.burst([this.runOf(job)]) : transactions.any();
    return { at: 20, place: SHOPS, transaction };
  }

  /** A job that fails for good at the very start, and one of its key behind it. */
  heldUp(): SavePlan[] {
    if (!this.shopHas('webhook')) return [];
    const steps = [99, 0].map((failures): RunStep => {
      const id = `run-${++this.runs}`;
      const job = { ...quickJob(id, 'webhook'), orderKey: 'held up', failures };
      return { kind: 'run', id, jobs: [job], fails: false };
    });
    return [
      { at: 0, place: 1, transaction: 'by hand', units: 0, steps, hold: 0, ending: 'commit' },
    ];
  }

  killer(): SavePlan {
    return this.plain(0, { action: 'mail', killsApp: true }, 0);
  }

  private transactions(service: Service) {
    const { dice, setting } = this;
    const run = () => this.run(service);
    return new TransactionPlanner(dice, { ...setting, hasPool: hasServerPool(setting), run });
  }

  private overtaken(place: number): SavePlan {
    const { dice } = this;
    const pair = `pair ${this.overtakers++}`;
    const at = dice.below(SPAN);
    // A key of its own shows what becomes of the last commit. A shared one has more races.
    const job =
      this.shopHas('webhook') && dice.chance(0.4)
        ? { action: 'webhook', orderKey: pair, duration: 80 }
        : { action: 'reindex', key: dice.chance(0.5) ? this.key() : pair };
    return { ...this.plain(place, job, at), overtaker: this.plain((place + 1) % SHOPS, job, 0) };
  }

  private plain(place: number, job: Partial<JobPlan>, at: number): SavePlan {
    const steps = [this.runOf(job)];
    return { at, place, transaction: 'by hand', units: 0, steps, hold: 0, ending: 'commit' };
  }

  private runOf(job: Partial<JobPlan>): RunStep {
    const id = `run-${++this.runs}`;
    return { kind: 'run', id, jobs: [{ ...this.job(id, job.action!), ...job }], fails: false };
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
    const actions = new Set([this.dice.pick(this.setting.actions[service])]);
    if (service === 'shop' && this.dice.chance(0.4)) actions.add('reindex');
    const jobs = [...actions].map((action) => this.job(id, action));
    return { kind: 'run', id, jobs, fails: this.dice.chance(0.12) };
  }

  private job(run: string, action: string): JobPlan {
    const { dice, setting } = this;
    const { isDebounced, isOrdered, isTransactional } = ACTIONS[action];
    // Without a pool, a long transaction only holds up everything else.
    const isLong = dice.chance(0.04) && (!isTransactional || hasServerPool(setting));
    const isDelayed = action === 'remind' || (action === 'webhook' && dice.chance(0.2));
    const durations = isTransactional ? [0, 0, 5, 20] : [0, 0, 5, 20, 80];
    return {
      name: `${run}/${action}`,
      action,
      duration: isLong ? 1.5 * setting.lease : dice.pick(durations),
      snoozes: isLong || dice.chance(0.88) ? 0 : dice.pick([1, 1, ATTEMPTS]),
      failures: isLong || dice.chance(0.7) ? 0 : dice.pick([1, 2, ATTEMPTS, ATTEMPTS, 99]),
      heedsSignal: dice.chance(0.5),
      ...(isDelayed && { delay: dice.pick([30, 150, 400]) }),
      ...(isDebounced && { key: this.key() }),
      // Some collations take these for one key.
      ...(isOrdered && { orderKey: dice.pick(['a', 'a', 'A']) }),
      ...(isTransactional && dice.chance(0.4) && { followUp: this.followUp() }),
    };
  }

  /** Each attempt names its own. */
  private followUp(): JobPlan {
    if (!this.shopHas('notify')) return quickJob('', 'credit');
    return { ...quickJob('', 'notify'), orderKey: 'next' };
  }

  private key() {
    return this.dice.pick(['a', 'a', 'a', 'b', 'b', 'c', 'd']);
  }

  private shopHas(action: string) {
    return this.setting.actions.shop.includes(action);
  }
}

function quickJob(run: string, action: string): JobPlan {
  return {
    name: `${run}/${action}`,
    action,
    duration: 0,
    snoozes: 0,
    failures: 0,
    heedsSignal: false,
  };
}
