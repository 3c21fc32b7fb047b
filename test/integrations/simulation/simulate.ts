// Plays one plan from the first boot to the last shutdown.
import { outboxSchema, outboxUpgrade } from 'nest-hooks/outbox';
import { createBackEnd } from '../support/back-ends';
import { createDatabase, OUTBOX } from '../support/database';
import { pause } from '../support/pause';
import { Place, startWorker, type World } from './apps';
import { Pool } from './connections';
import { ambient, isInjected } from './faulty-client';
import { History, jobOfRow, LEASE_TOO_SHORT, now, runsIn, type Attempt } from './history';
import {
  ACTIONS,
  hasServerPool,
  type OperationPlan,
  type OwnSavePlan,
  type Plan,
  type SavePlan,
} from './plan';
import { Save } from './save';
import { OwnTransaction } from './transactions/play';

/** What has not happened after this many milliseconds is taken to be stuck. */
const PATIENCE = Number(process.env.SIMULATION_PATIENCE ?? 60_000);

export async function simulate(plan: Plan): Promise<History> {
  const database = await createDatabase(plan.dialect);
  // The apps create a new table themselves.
  if (plan.table !== 'new') await database.query(outboxSchema(plan.dialect));
  for (const sql of plan.table === 'upgraded' ? outboxUpgrade(plan.dialect) : []) {
    await database.query(sql);
  }
  const history = new History();
  const world: World = { plan, database, history, sharedLock: new Pool(['lock']), queueNames: {} };
  const queues: { isIdle(): Promise<boolean> }[] = [];
  const workers: { close(): Promise<void> }[] = [];
  for (const service of plan.backEnd === 'on BullMQ' ? new Set(plan.places) : []) {
    const queue = await createBackEnd(plan.backEnd);
    world.queueNames[service] = queue.queueName;
    queues.push(queue);
    if (service !== 'partner') workers.push(await startWorker(world, service));
  }

  const stopWatching = watchForStalls(history, plan.slow);
  const simulation = new Simulation(world, queues);
  try {
    await simulation.play();
  } finally {
    const closing = [...simulation.places, ...workers].map((part) => part.close());
    await simulation.inTime('the last shutdown', Promise.all(closing));
    stopWatching();
  }
  history.orders = new Set(await database.orders());
  history.rows.push(...(await database.query(`SELECT * FROM ${OUTBOX}`)).map(noteOf));
  return history;
}

function noteOf(row) {
  return { job: jobOfRow(row), isFailed: row.available_at === null, failure: row.failure ?? '' };
}

class Simulation {
  readonly places: Place[];

  constructor(
    private readonly world: World,
    private readonly queues: { isIdle(): Promise<boolean> }[],
  ) {
    this.places = world.plan.places.map((service) => new Place(world, service));
  }

  async play() {
    const { places } = this;
    const { saves, faults, operations, loneSaves } = this.world.plan;
    await Promise.all(places.map((place) => place.whenUp()));
    await Promise.all([
      ...saves.map(async (save) => {
        await pause(save.at);
        const saving = 'steps' in save ? this.save(save) : this.ownSave(save);
        await this.inTime(`the save of ${runsIn(JSON.stringify(save))[0]}`, saving);
      }),
      ...faults.map((fault) => pause(fault.at).then(() => places[fault.place].armed.push(fault))),
      ...operations.map((operation) => pause(operation.at).then(() => this.operate(operation))),
    ]);
    for (const save of loneSaves) {
      await pause(save.at);
      if (save.fault) places[save.place].armed.push(save.fault);
      await this.inTime('a lone save', this.ownSave(save));
    }
    for (const place of places) place.armed.length = 0;
    await this.waitFor('the last job', () => this.isSettled());
  }

  private ownSave({ place, transaction }: OwnSavePlan) {
    const { history, plan } = this.world;
    return this.places[place].request(({ hooks, life }) =>
      new OwnTransaction(transaction, {
        hooks,
        life,
        history,
        dialect: plan.dialect,
        options: {},
        send: (handle, sql) => handle.send(sql),
        isExcused: (error, handle) => isInjected(error) || life.diedAt || handle?.hasHadFault,
      }).make(),
    );
  }

  private save(plan: SavePlan): Promise<Save | undefined> {
    return this.places[plan.place].request(async (app) => {
      let overtaking: Promise<unknown> | undefined;
      const save = new Save(plan, app, this.world.history, async () => {
        if (!plan.overtaker) return;
        overtaking = ambient.run(undefined, () => this.overtake(plan.overtaker!));
        // Elsewhere the second save may have to wait for this one.
        await (hasServerPool(this.world.plan) ? overtaking : pause(40));
      });
      const isAsPlanned = await save.make();
      await overtaking;
      return isAsPlanned ? save : undefined;
    });
  }

  /** Ends when a job has followed the save. A relay that waits for the first save's locks hangs here. */
  private async overtake(plan: SavePlan) {
    const [run] = (await this.save(plan))?.runs ?? [];
    if (!run || !hasServerPool(this.world.plan)) return;
    const { attempts } = this.world.history;
    const { key, orderKey, name } = run.step.jobs[0];
    const follows = ({ job, startedAt }: Attempt) =>
      job.key === key && job.orderKey === orderKey && startedAt > run.commitFrom;
    await this.waitFor(`a job after ${name}, beside an open transaction`, () =>
      attempts.some(follows),
    );
  }

  private async operate({ kind, place }: OperationPlan) {
    const { history } = this.world;
    if (kind === 'shutdown') return this.places[place].shutDown();
    const { hooks, outbox, life } = await this.places[place].whenUp();
    const span = { life, from: now(), to: Infinity };
    if (kind === 'drain') {
      history.drains.push(span);
      void this.places[place].loggingFor(life, () => hooks.drain()).then(() => (span.to = now()));
      return this.waitFor(`the drain of ${life.name}`, () => span.to < Infinity);
    }
    history.retries.push(span);
    const retrying = outbox.retry().catch((error) => {
      const isBlocked = /database is locked|End that transaction first/.test(error.message);
      const isExpected = isInjected(error) || isBlocked;
      if (!isExpected && !life.diedAt) history.problems.push(`A retry by hand failed: ${error}`);
    });
    void retrying.then(() => (span.to = now()));
    // Its statements look like the relay's, so it may never get an answer.
    const isUnanswered = () =>
      history.faults.some((fault) => fault.life === life && /silence/.test(fault.what));
    await this.waitFor('a retry by hand', () => span.to < Infinity || isUnanswered());
  }

  /** A failed row holds up its key. This removes it behind the apps' backs, and they have to notice. */
  private async freeKeys(rows: any[]) {
    const { database, history } = this.world;
    for (const row of rows) {
      const { isOrdered, skipFailed } = ACTIONS[row.action];
      if (row.available_at !== null || !isOrdered || skipFailed) continue;
      history.rows.push({ ...noteOf(row), removedAt: now() });
      const remove = () => database.query(`DELETE FROM ${OUTBOX} WHERE id = '${row.id}'`);
      await (database.dialect === 'sqlite' ? this.world.sharedLock.use(remove) : remove());
    }
  }

  /** In the order in which a job travels, so that none slips between two looks. */
  private async isSettled() {
    const { database, history } = this.world;
    await pause(50);
    const rows = await database.query(`SELECT * FROM ${OUTBOX}`);
    await this.freeKeys(rows);
    if (rows.some((row) => row.available_at !== null)) return false;
    for (const queue of this.queues) if (!(await queue.isIdle())) return false;
    return history.attempts.every(({ endedAt }) => endedAt < Infinity);
  }

  async inTime(what: string, work: Promise<unknown>) {
    let timer: NodeJS.Timeout | undefined;
    const isLate = new Promise((resolve) => (timer = setTimeout(resolve, PATIENCE, true)));
    const hasEnded = work.then(() => false).finally(() => clearTimeout(timer));
    if (await Promise.race([hasEnded, isLate])) {
      this.world.history.problems.push(`Waited in vain for ${what}.`);
    }
  }

  private async waitFor(what: string, check: () => unknown) {
    const { history } = this.world;
    const deadline = now() + PATIENCE;
    while (!(await check())) {
      // The outbox has said that it starts no jobs with so short a lease, so the wait may be endless.
      const isOverloaded = history.logs.some(({ message }) => LEASE_TOO_SHORT.test(message));
      if (isOverloaded) history.isCutShort = true;
      else if (now() > deadline) history.problems.push(`Waited in vain for ${what}.`);
      if (isOverloaded || now() > deadline) return;
      await pause(10);
    }
  }
}

/** Notes each time that the process has not got to run. */
function watchForStalls(history: History, slow: number) {
  let last = now();
  const timer = setInterval(() => {
    const [from, to] = [last, now()];
    if (to - from > slow) history.slowTimes.push({ what: 'a stall', from, to });
    last = to;
  }, 5);
  return () => clearInterval(timer);
}
