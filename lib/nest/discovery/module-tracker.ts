import { ModuleRef, type ModulesContainer } from '@nestjs/core';
import { createModuleRef, isBuilt, type NestModule } from './container.js';

/** Knows which modules are fully loaded. Nest announces neither the end of a build nor a lazy load. */
export class ModuleTracker {
  /** Nest registers all of these before it builds any provider, such as this one. */
  readonly bootModules: ReadonlySet<NestModule>;
  private loaded: ReadonlySet<NestModule>;
  private loading: NestModule[] = [];
  private readonly moduleRefs = new WeakMap<NestModule, ModuleRef>();
  /** The container's size at the last `update`. */
  private seenSize = -1;
  /** The same, or -1 if a module was still loading then. */
  private upToDateSize = -1;
  private isMarkedChanged = false;

  constructor(private readonly container: ModulesContainer) {
    this.bootModules = new Set(container.values());
    this.loaded = this.bootModules;
  }

  /** Whether `update` is sure to find nothing. Every run asks this. */
  get isUpToDate(): boolean {
    return this.container.size === this.upToDateSize;
  }

  isBootBuilt(): boolean {
    return [...this.bootModules].every(isBuilt);
  }

  /** The loaded modules, in the container's order. */
  modules(): NestModule[] {
    return [...this.loaded];
  }

  /** Makes the next `update` report a change, for when a loaded module has gained something. */
  markChanged(): void {
    this.isMarkedChanged = true;
    this.seenSize = -1;
    this.upToDateSize = -1;
  }

  /** Looks at the container again, and says whether `modules()` has changed. */
  update(): boolean {
    const { container, loaded, isMarkedChanged } = this;
    // Nest 10 keeps a module whose load has failed, so this can go on for good and must be cheap.
    const isStillLoading = (module: NestModule): boolean =>
      container.get(module.token) === module && !this.isLoaded(module);
    if (container.size === this.seenSize && this.loading.every(isStillLoading)) return false;

    const present = [...container.values()];
    const next = new Set(present.filter((module) => loaded.has(module) || this.isLoaded(module)));
    this.loaded = next;
    this.loading = present.filter((module) => !next.has(module));
    this.seenSize = container.size;
    this.upToDateSize = this.loading.length === 0 ? container.size : -1;
    this.isMarkedChanged = false;
    return (
      isMarkedChanged ||
      next.size !== loaded.size ||
      [...next].some((module) => !loaded.has(module))
    );
  }

  /** A module counts only together with the new modules that it imports, since they fail together. */
  private isLoaded(module: NestModule): boolean {
    const group = new Set([module]);
    for (const member of group) {
      if (!isBuilt(member)) return false;
      for (const imported of member.imports) {
        if (!this.loaded.has(imported)) group.add(imported);
      }
    }
    return this.isReachable(module);
  }

  /** Nest 12 hides a module from every `ModuleRef` until the whole load has ended. */
  private isReachable(module: NestModule): boolean {
    const moduleRef = this.moduleRefs.get(module) ?? createModuleRef(module);
    try {
      moduleRef.get(ModuleRef, { strict: true });
      this.moduleRefs.delete(module);
      return true;
    } catch {
      this.moduleRefs.set(module, moduleRef);
      return false;
    }
  }
}
