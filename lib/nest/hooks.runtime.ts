import { AsyncResource } from 'node:async_hooks';
import type { DiscoveryService, ModulesContainer } from '@nestjs/core';
import { UnitsOfWork } from '../effects/unit-of-work.js';
import { Jobs } from '../jobs/jobs.js';
import { JOB_BACKEND, JOB_OUTBOX, type JobBackend, type OutboxFactory } from '../jobs/job-queue.js';
import { Explorer } from './discovery/explorer.js';
import { watchForInit } from './init-watch.js';
import { ModuleTracker } from './discovery/module-tracker.js';
import { RootSetting } from './root-setting.js';
import { HooksError } from '../support/errors.js';
import { HooksLogger } from './hooks.logger.js';
import { HOOKS_OPTIONS, type HooksModuleOptions } from './hooks.options.js';
import { builtInInterceptors } from '../interceptors/built-in.js';
import { toRefs, type Action, type ActionRef } from '../registry/action.js';
import { describeHooks, type HookDescription } from '../registry/describe.js';
import { hookNameOf, prototypeOfHook, type HookClass } from '../registry/hook-class.js';
import type { Interceptor } from '../registry/interceptor.js';
import { Registry } from '../registry/registry.js';
import { deprecationWarnings, unknownNameWarnings } from '../registry/warnings.js';
import { NestingGuard } from '../runner/nesting.js';
import type { HookRunner } from '../runner/hook-runner.js';
import { RunnerCache } from '../runner/runner-cache.js';
import { quoted } from '../support/text.js';
import { chooseDriver, OUTBOX_DRIVER, type OutboxDriver } from '../transactions/database.js';
import { noDatabase, OWNER } from '../transactions/errors.js';
import { Transactions } from '../transactions/transactions.js';

/** The parts that depend on the options, which exist only once the providers do. */
interface Booted {
  readonly runners: RunnerCache;
  readonly jobs: Jobs;
  readonly units: UnitsOfWork;
  readonly transactions: Transactions | undefined;
  readonly builtIns: readonly Interceptor[];
  readonly disabled: readonly ActionRef[];
}

/** The hooks of one app: joins discovery, the registry, the runner and jobs. */
export class HooksRuntime {
  private readonly logger = new HooksLogger();
  private readonly warn = (message: string): void => this.logger.once('warn', message);
  private readonly registry = new Registry();
  private readonly rootContext = new AsyncResource('nest-hooks');
  private readonly tracker: ModuleTracker;
  private readonly explorer: Explorer;
  private readonly options: RootSetting<HooksModuleOptions>;
  private readonly backend: RootSetting<JobBackend>;
  private readonly outbox: RootSetting<OutboxFactory>;
  private readonly outboxDriver: RootSetting<OutboxDriver>;
  /** Absent with the in-process queue, which needs no start. */
  readonly endInitWatch: (() => void) | undefined;
  private booted: Booted | undefined = undefined;
  /** What stopped the boot. Every later use fails with it, too. */
  private bootProblem: HooksError | undefined = undefined;

  constructor(container: ModulesContainer, discovery: DiscoveryService) {
    this.tracker = new ModuleTracker(container);
    this.explorer = new Explorer(discovery, this.warn);
    this.options = new RootSetting(HOOKS_OPTIONS, 'HooksModule', this.tracker.bootModules);
    this.backend = new RootSetting(JOB_BACKEND, 'HooksBullMqModule', this.tracker.bootModules);
    this.outbox = new RootSetting(JOB_OUTBOX, 'HooksOutboxModule', this.tracker.bootModules);
    this.outboxDriver = new RootSetting(
      OUTBOX_DRIVER,
      'HooksOutboxModule',
      this.tracker.bootModules,
    );
    if (this.backend.isProvided) {
      const needsInit = (): boolean => this.tracker.isBootBuilt() && !this.backend.isOff;
      this.endInitWatch = watchForInit(needsInit, this.warn);
    }
  }

  /** Absent until the first use. Before that, nothing can have been deferred. */
  get jobs(): Jobs | undefined {
    return this.booted?.jobs;
  }

  runnerFor(hook: object): HookRunner {
    const { booted } = this;
    return booted !== undefined && this.tracker.isUpToDate
      ? booted.runners.for(hook)
      : this.runnerAfterRefresh(hook);
  }

  /** Absent while Nest is still building providers, when no hook can run. */
  get units(): UnitsOfWork | undefined {
    if (!this.booted && !this.tracker.isBootBuilt()) return undefined;
    return this.refresh().units;
  }

  get transactions(): Transactions | undefined {
    return this.units && this.booted?.transactions;
  }

  requireTransactions(): Transactions {
    this.checkBuilt(() => `${OWNER} was called`);
    const { transactions } = this;
    if (!transactions) throw noDatabase();
    return transactions;
  }

  describe(hookClass: HookClass | undefined): HookDescription[] {
    this.checkBuilt(() => '`describe()` was called');
    this.refresh();
    return describeHooks(this.registry, hookClass);
  }

  async drain(): Promise<void> {
    if (this.booted?.units.holdsJobsBack()) {
      this.warn(
        '`drain()` was called inside a unit of work. The jobs of that unit wait for its end, so ' +
          'they have not run. Call `drain()` after the unit. In a test that wraps itself in a ' +
          'transaction, put the code under test in `unitOfWork(work, { independent: true })`, ' +
          'and leave the outbox out, since its rows would never be committed.',
      );
    }
    await this.jobs?.drain();
  }

  add(action: Action): void {
    if (this.booted) {
      this.refresh();
      const [refusal] = this.booted.jobs.refusalsOf([action]);
      if (refusal) throw refusal;
    }
    this.registry.add(action);
    this.booted?.runners.invalidate();
    for (const warning of deprecationWarnings(action)) this.warn(warning);
  }

  remove(action: Action): void {
    this.registry.remove(action);
    this.booted?.runners.invalidate();
  }

  init(): void {
    this.endInitWatch?.();
    if (this.explorer.exploreAtInit(this.tracker.modules())) this.tracker.markChanged();
    this.refresh();
  }

  /** Brings the registry up to date with the container. The boot modules must be built. */
  refresh(): Booted {
    if (this.bootProblem) throw this.bootProblem;
    if (this.booted) {
      // It is too late to refuse a lazy module: its load has resolved.
      const problems = this.tracker.update() ? this.discover(this.booted) : [];
      for (const { message } of problems) this.logger.once('error', message);
      return this.booted;
    }

    const booted = this.boot();
    this.bootProblem = this.discover(booted).at(0);
    if (this.bootProblem) throw this.bootProblem;
    this.booted = booted;
    // Takes in any lazy module that has been loaded already.
    return this.refresh();
  }

  /** Left until the app has started, since a name may belong to an action that `on` adds at init. */
  warnOfUnknownNames(): void {
    const warnings = unknownNameWarnings(this.registry, this.refresh().disabled);
    for (const warning of warnings) this.warn(warning);
  }

  private runnerAfterRefresh(hook: object): HookRunner {
    this.checkBuilt(() => `${quoted(hookNameOf(prototypeOfHook(hook).constructor))} was run`);
    return this.refresh().runners.for(hook);
  }

  private checkBuilt(use: () => string): void {
    if (this.booted || this.tracker.isBootBuilt()) return;
    throw new HooksError(
      'HOOKS_NOT_READY',
      `${use()} while Nest was still building providers, so some actions may not exist yet. ` +
        'Move the call from the constructor or factory to `onModuleInit`.',
    );
  }

  private boot(): Booted {
    const options = this.options.value ?? {};
    const report = this.logger.reporter(options.onError);
    const { warn } = this;
    const units = new UnitsOfWork(options.defer?.handOffErrors === 'report' ? report : undefined);
    const driver = chooseDriver(options.database, this.outboxDriver.value);
    const transactions = driver && new Transactions(driver, units, warn);
    const jobs = new Jobs(
      {
        rootContext: this.rootContext,
        report,
        warn,
        transactions,
        isRegistered: (action) => this.registry.has(action),
        runnerFor: (hook) => this.runnerFor(hook),
        deferredAction: (name) => {
          this.refresh();
          return this.registry.deferredAction(name);
        },
        deferredActions: () => {
          this.refresh();
          return this.registry.deferredActions();
        },
      },
      options.defer,
      this.backend.value,
      this.outbox.value,
    );
    this.registry.isListedType = (prototype) => jobs.types.of(prototype) !== undefined;
    const runners = new RunnerCache(this.registry, {
      strictReturns: options.strictReturns ?? false,
      nesting: new NestingGuard(options.maxDepth),
      units,
      transactions,
      hasOutbox: this.outbox.isProvided,
      request: options.request,
      warn,
      report,
      jobs: jobs.dispatcher,
    });
    const builtIns = builtInInterceptors(options, this.logger);
    return { runners, jobs, units, transactions, builtIns, disabled: toRefs(options.disable) };
  }

  private discover({ runners, jobs, builtIns, disabled }: Booted): HooksError[] {
    const { registry, tracker } = this;
    const modules = tracker.modules();
    const { actions, interceptors, problems, warnings } = this.explorer.explore(modules);
    registry.declare({ actions, interceptors: [...builtIns, ...interceptors] }, disabled);
    runners.invalidate();

    for (const warning of [...warnings, ...registry.actions().flatMap(deprecationWarnings)]) {
      this.warn(warning);
    }
    const lazyModules = modules.filter((module) => !tracker.bootModules.has(module));
    if (lazyModules.length > 0) this.warnOfUnknownNames();
    return [
      ...problems,
      ...registry.problems(),
      ...this.options.problemsIn(lazyModules),
      ...this.backend.problemsIn(lazyModules),
      ...this.outbox.problemsIn(lazyModules),
      ...jobs.refusalsOf(registry.actions()),
    ];
  }
}
