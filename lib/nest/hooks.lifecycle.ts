import { Inject, Module, type Type } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { HooksRuntime } from './hooks.runtime.js';

/**
 * Ties the runtime to the app's life. Two modules call it, one ahead of all others and one behind,
 * so each event arrives twice, and which of the two comes first does not matter.
 */
export class HooksLifecycle {
  private bootstraps = 0;
  private shutdowns = 0;

  constructor(private readonly runtime: HooksRuntime) {}

  init(): void {
    this.runtime.init();
  }

  /** Stored jobs run only once every other module has started. */
  async bootstrap(): Promise<void> {
    this.bootstraps++;
    if (this.bootstraps < 2) return;
    this.runtime.warnOfUnknownNames();
    await this.runtime.jobs?.start();
  }

  /** Jobs finish ahead of each phase of the shutdown, while the providers that they use are open. */
  async finishJobs(): Promise<void> {
    this.runtime.endInitWatch?.();
    await this.runtime.jobs?.windDown();
  }

  /** The queue closes last, since requests and other modules may defer actions until then. */
  async shutDown(): Promise<void> {
    this.shutdowns++;
    if (this.shutdowns < 2) {
      await this.finishJobs();
    } else {
      await this.runtime.jobs?.close();
    }
  }
}

/**
 * Nest calls lifecycle hooks in the order of each module's `distance`, in a direction that differs
 * between its versions. A module at each extreme is first and last in all of them.
 */
function lifecycleModule(name: string, distance: number): Type {
  @Module({})
  class LifecycleModule {
    constructor(
      @Inject(HooksLifecycle) private readonly lifecycle: HooksLifecycle,
      @Inject(ModulesContainer) container: ModulesContainer,
    ) {
      for (const module of container.values()) {
        if (module.metatype === LifecycleModule) module.distance = distance;
      }
    }

    onModuleInit(): void {
      this.lifecycle.init();
    }

    onApplicationBootstrap(): Promise<void> {
      return this.lifecycle.bootstrap();
    }

    onModuleDestroy(): Promise<void> {
      return this.lifecycle.finishJobs();
    }

    beforeApplicationShutdown(): Promise<void> {
      return this.lifecycle.finishJobs();
    }

    onApplicationShutdown(): Promise<void> {
      return this.lifecycle.shutDown();
    }
  }
  return Object.defineProperty(LifecycleModule, 'name', { value: name });
}

export const LIFECYCLE_MODULES = [
  lifecycleModule('HooksFirstModule', Infinity),
  lifecycleModule('HooksLastModule', -Infinity),
];
