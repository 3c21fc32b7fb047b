import { ModuleRef, type ModulesContainer } from '@nestjs/core';
import { createModuleRef, isBuilt, type NestModule } from './container.js';

/** Knows which modules are whole. Nest announces neither the end of a build nor a lazy load. */
export class ModuleTracker {
  /** Nest registers all of these before it builds any provider, such as this one. */
  readonly bootModules: ReadonlySet<NestModule>;
  private whole: ReadonlySet<NestModule>;
  private loading: NestModule[] = [];
  private readonly probes = new WeakMap<NestModule, ModuleRef>();
  private seenSize = -1;
  private settledSize = -1;
  private isTouched = false;

  constructor(private readonly container: ModulesContainer) {
    this.bootModules = this.whole = new Set(container.values());
  }

  /** Whether `update` is sure to find nothing. Every run asks this. */
  get isSettled(): boolean {
    return this.container.size === this.settledSize;
  }

  isBootBuilt(): boolean {
    return [...this.bootModules].every(isBuilt);
  }

  /** The whole modules, in the container's order. */
  modules(): NestModule[] {
    return [...this.whole];
  }

  /** Makes the next `update` report a change, for when a whole module has gained something. */
  touch(): void {
    this.isTouched = true;
    this.seenSize = this.settledSize = -1;
  }

  /** Looks at the container again, and says whether `modules()` has changed. */
  update(): boolean {
    const { container, whole, isTouched } = this;
    // Nest 10 keeps a module whose load has failed, so this can go on for good and must be cheap.
    const isStillLoading = (module: NestModule): boolean =>
      container.get(module.token) === module && !this.isLoaded(module);
    if (container.size === this.seenSize && this.loading.every(isStillLoading)) return false;

    const present = [...container.values()];
    const next = new Set(present.filter((module) => whole.has(module) || this.isLoaded(module)));
    this.whole = next;
    this.loading = present.filter((module) => !next.has(module));
    this.seenSize = container.size;
    this.settledSize = this.loading.length === 0 ? container.size : -1;
    this.isTouched = false;
    return isTouched || next.size !== whole.size || [...next].some((module) => !whole.has(module));
  }

  /** A module counts only together with the new modules that it imports, since they fail together. */
  private isLoaded(module: NestModule): boolean {
    const group = new Set([module]);
    for (const member of group) {
      if (!isBuilt(member)) return false;
      for (const imported of member.imports) if (!this.whole.has(imported)) group.add(imported);
    }
    return this.isReachable(module);
  }

  /** Nest 12 hides a module from every `ModuleRef` until the whole load has ended. */
  private isReachable(module: NestModule): boolean {
    const probe = this.probes.get(module) ?? createModuleRef(module);
    try {
      probe.get(ModuleRef, { strict: true });
      this.probes.delete(module);
      return true;
    } catch {
      this.probes.set(module, probe);
      return false;
    }
  }
}
