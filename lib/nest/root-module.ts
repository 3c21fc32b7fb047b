import {
  ConfigurableModuleBuilder,
  type ConfigurableModuleAsyncOptions,
  type DynamicModule,
  type Type,
} from '@nestjs/common';
import { checkOptions, invalidOption, type Rules } from '../support/check-options.js';
import type { NestModule } from './discovery/container.js';

/** The options of each plain `forRoot`, by the factory that provides them. */
const plainOptions = new WeakMap<object, unknown>();

/** What a module's `forRoot` was given, read without building it. Nothing for a `forRootAsync`. */
export function plainOptionsOf<Options>({ providers }: NestModule): Options | undefined {
  for (const { metatype } of providers.values()) {
    if (metatype && plainOptions.has(metatype)) return plainOptions.get(metatype) as Options;
  }
  return undefined;
}

/** The `forRoot` and `forRootAsync` of a module, which provide checked options under `token`. */
export class RootModule<Options, FactoryMethod extends string> {
  private readonly unchecked = Symbol('UNCHECKED_OPTIONS');

  constructor(
    private readonly module: Type,
    private readonly token: symbol,
    private readonly factoryMethod: FactoryMethod,
    private readonly rules: Rules<Options>,
  ) {}

  forRoot(options: Options): DynamicModule {
    checkOptions(`\`${this.module.name}.forRoot\``, options, this.rules);
    const useFactory = (): Options => options;
    plainOptions.set(useFactory, options);
    return this.forRootAsync({ useFactory });
  }

  forRootAsync(options: ConfigurableModuleAsyncOptions<Options, FactoryMethod>): DynamicModule {
    const owner = `\`${this.module.name}.forRootAsync\``;
    if (!(options?.useFactory ?? options?.useClass ?? options?.useExisting)) {
      throw invalidOption(owner, 'pass one of `useFactory`, `useClass` and `useExisting`.');
    }
    const { imports, providers = [] } = new ConfigurableModuleBuilder<Options>({
      optionsInjectionToken: this.unchecked,
      // Or Nest 10 would take two calls that look alike for one, and the second would go unnoticed.
      alwaysTransient: true,
    })
      .setFactoryMethodName(this.factoryMethod)
      .build()
      .ConfigurableModuleClass.registerAsync(options);

    const check = (given: unknown): Options => {
      checkOptions(owner, given, this.rules);
      return given;
    };
    return {
      module: this.module,
      imports,
      providers: [
        ...providers,
        { provide: this.token, useFactory: check, inject: [this.unchecked] },
      ],
    };
  }
}
