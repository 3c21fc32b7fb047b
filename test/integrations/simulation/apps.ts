// The Nest apps of one simulation: their boots, deaths and shutdowns.
import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { Test } from '@nestjs/testing';
import { HooksModule, HooksService } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';
import { HooksOutbox, HooksOutboxModule } from 'nest-hooks/outbox';
import { gate } from '../../support/async';
import { SHARED_PORTS, type Database } from '../support/database';
import { HOST } from '../support/servers';
import { providersOf } from './actions';
import type { Pool } from './connections';
import { FaultyClient } from './faulty-client';
import { now, type History, type Life } from './history';
import { explain, PlannedFailure } from './hooks';
import { CONCURRENCY, staysInTable, type FaultPlan, type Plan, type Service } from './plan';

/** What the apps of one simulation share. */
export interface World {
  plan: Plan;
  database: Database;
  history: History;
  sharedLock: Pool<unknown>;
  /** Each service's queue, on BullMQ. */
  queueNames: Partial<Record<Service, string>>;
}

export interface App {
  life: Life;
  client: FaultyClient;
  hooks: HooksService;
  outbox: HooksOutbox;
  /** The requests that a shutdown waits for. */
  requests: Promise<unknown>[];
  close(): Promise<void>;
}

/** Nest has one logger for all apps, so the async context says whose message it is. */
const speaker = new AsyncLocalStorage<{ history: History; life: Life }>();

function record(message: string) {
  const { history, life } = speaker.getStore() ?? {};
  if (life && !life.diedAt) history!.logs.push({ life, at: now(), message });
}

const logger = { log() {}, warn: record, error: record };

function newLife({ history }: World, service: Service): Life {
  const life = { name: `${service} ${history.lives.length + 1}`, service };
  history.lives.push(life);
  return life;
}

function bullMq({ queueNames }: World, service: Service, worker: boolean) {
  const queueName = queueNames[service];
  const connection = { host: HOST, port: SHARED_PORTS.redis };
  const slots = service === 'partner' && { concurrency: CONCURRENCY };
  return queueName ? [HooksBullMqModule.forRoot({ connection, queueName, worker, ...slots })] : [];
}

function start(world: World, life: Life, actions: string[], imports: any[], onDeath = () => {}) {
  const root = HooksModule.forRoot({
    defer: { concurrency: CONCURRENCY },
    onError: (error) => void (error instanceof PlannedFailure || record(explain(error))),
  });
  const hooks = gate<HooksService>();
  const providers = providersOf(actions, { ...world, life, hooks, onDeath });
  return speaker.run({ history: world.history, life }, async () => {
    const builder = Test.createTestingModule({ imports: [root, ...imports], providers });
    const app = await builder.setLogger(logger).compile();
    hooks.open(app.get(HooksService));
    return app.init();
  });
}

/** BullMQ's workers are apps of their own and meet no fault, so each repeat is the outbox's doing. */
export function startWorker(world: World, service: Service) {
  const actions = world.plan.actions[service].filter((name) => !staysInTable(name));
  return start(world, newLife(world, service), actions, bullMq(world, service, true));
}

/** Has one app at a time, and boots the next when that ends. */
export class Place {
  /** The faults that wait for a statement of the app. */
  readonly armed: FaultPlan[] = [];
  private app: Promise<App>;
  private isClosed = false;
  private readonly endings: Promise<unknown>[] = [];
  /** A death comes in some request's async context, which the next app must not inherit. */
  private readonly cleanContext = new AsyncResource('Place');

  constructor(
    private readonly world: World,
    private readonly service: Service,
  ) {
    this.app = this.boot();
  }

  /** Calls `work` so that what it logs is recorded for this life of the app. */
  loggingFor<T>(life: Life, work: () => T): T {
    return speaker.run({ history: this.world.history, life }, work);
  }

  /** Gives `work` the app that is up, or else the next one. */
  async request<T>(work: (app: App) => Promise<T>): Promise<T> {
    const app = await this.whenUp();
    const done = this.loggingFor(app.life, () => work(app));
    app.requests.push(done);
    return done;
  }

  async whenUp(): Promise<App> {
    const app = await this.app;
    return app.life.diedAt || app.life.shutDownAt ? this.whenUp() : app;
  }

  async shutDown() {
    const app = await this.whenUp();
    if (app.life.shutDownAt) return;
    app.life.shutDownAt = now();
    // As in a rolling deploy, the next app starts while this one is still at work.
    this.replace(Promise.allSettled(app.requests).then(() => app.close()));
  }

  async close() {
    this.isClosed = true;
    const app = await this.app;
    await Promise.all([...this.endings, app.life.diedAt || app.close()]);
  }

  private replace(ending: Promise<unknown>) {
    this.endings.push(ending);
    if (!this.isClosed) this.app = this.cleanContext.runInAsyncScope(() => this.boot());
  }

  private async boot(): Promise<App> {
    const { world, service } = this;
    const { plan, history } = world;
    const life = newLife(world, service);
    const onDeath = () => {
      if (life.diedAt) return;
      life.diedAt = now();
      for (const attempt of history.attempts) {
        if (attempt.life === life) attempt.endedAt = Math.min(attempt.endedAt, life.diedAt);
      }
      const cutOff = client.close();
      if (!life.shutDownAt) this.replace(Promise.all([cutOff, booted.then((app) => app.close())]));
    };
    // A fault would fail the boot, as it should.
    let isBooted = false;
    const armed = () => (isBooted ? this.armed : []);
    const client = new FaultyClient({ ...world, life, armed, onDeath });
    const { dialect, pollInterval, lease } = plan;
    const options = {
      dialect,
      query: client.query,
      transaction: client.openForLibrary,
      pollInterval,
      lease,
    };
    const imports = [
      HooksOutboxModule.forRoot(options),
      ...bullMq(world, service, service === 'partner'),
    ];
    const booted = start(world, life, plan.actions[service], imports, onDeath);
    const app = await booted;
    isBooted = true;
    const close = () => app.close().finally(() => client.close());
    const [hooks, outbox] = [app.get(HooksService), app.get(HooksOutbox)];
    return { life, client, hooks, outbox, requests: [], close };
  }
}
