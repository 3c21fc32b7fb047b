import { HooksError } from '../support/errors.js';
import type { NestModule, Wrapper } from './discovery/container.js';

/**
 * What a `forRoot` provides. It is looked up, not injected, so a `forRootAsync` factory may depend
 * on services that themselves run hooks.
 */
export class RootSetting<T> {
  private readonly wrapper: Wrapper | undefined;

  constructor(
    private readonly token: symbol,
    private readonly moduleName: string,
    bootModules: Iterable<NestModule>,
  ) {
    const [first, second] = [...bootModules].filter(({ providers }) => providers.has(token));
    if (second) throw this.misplaced('is called more than once');
    this.wrapper = first?.providers.get(token);
  }

  get isProvided(): boolean {
    return this.wrapper !== undefined;
  }

  /** Whether its module has provided `null`, as one with `enabled: false` does. */
  get isOff(): boolean {
    return this.wrapper?.instance === null;
  }

  /** Only to be read once the boot modules are built. */
  get value(): T | undefined {
    if (this.wrapper?.isDependencyTreeStatic() === false) {
      throw new HooksError(
        'HOOKS_INVALID_OPTION',
        `\`${this.moduleName}.forRootAsync\` injects something request-scoped, but the options ` +
          'are read once, at boot. Inject singletons only.',
      );
    }
    return this.wrapper?.instance as T | undefined;
  }

  problemsIn(lazyModules: readonly NestModule[]): HooksError[] {
    return lazyModules.some(({ providers }) => providers.has(this.token))
      ? [this.misplaced('is called in a lazily loaded module, where it has no effect')]
      : [];
  }

  private misplaced(what: string): HooksError {
    return new HooksError(
      'HOOKS_DUPLICATE_ROOT',
      `\`${this.moduleName}.forRoot\` ${what}. Call it once, in the root module.`,
    );
  }
}
