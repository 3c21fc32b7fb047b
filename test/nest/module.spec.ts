import { Inject, Injectable, Scope } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HookAction, HooksModule, HooksService } from 'nest-hooks';
import { action, boot, closeLater, compile, logOf, moduleOf, Ping } from '../support/app';
import { failureOf, turn } from '../support/async';

const injecting = (provide) => ({ provide, inject: [HooksService], useFactory: (hooks) => hooks });

describe('HooksModule', () => {
  it('needs no configuration, and is global', async () => {
    const feature = moduleOf('Feature', { providers: [action('A'), injecting('mine')] });
    const root = moduleOf('App', { imports: [feature, moduleOf('M', { imports: [HooksModule] })] });
    const app = closeLater(await NestFactory.createApplicationContext(root, { logger: false }));
    expect(await logOf(app.get('mine'))).toEqual(['A']);
  });

  it('gives one service, with the options, however it is imported', async () => {
    const { app } = await compile({
      imports: [
        moduleOf('Bare', { imports: [HooksModule], providers: [injecting('bare')] }),
        HooksModule.forRoot({ disable: 'B' }),
        HooksModule,
      ],
      providers: [action('A'), action('B'), injecting('root')],
    });
    expect(app.get('bare')).toBe(app.get('root'));
    expect(await logOf(app.get('bare'))).toEqual(['A']);
  });

  it.each([
    ['the same options', () => HooksModule.forRoot({})],
    ['forRootAsync', () => HooksModule.forRootAsync({ useFactory: () => ({}) })],
  ])('refuses a second forRoot: %s', async (_, second) => {
    const imports = [HooksModule.forRoot({}), moduleOf('M', { imports: [second()] })];
    await expect(compile({ imports })).rejects.toMatchObject({ code: 'HOOKS_DUPLICATE_ROOT' });
  });

  it('shares nothing between two apps', async () => {
    const Once = action('Once', { once: true });
    const [first, second] = [await boot([Once]), await boot([Once])];
    first.hooks.on(Ping, (hook) => void hook.log.push('added'));
    expect(await logOf(first.hooks)).toEqual(['Once', 'added']);
    expect(await logOf(second.hooks)).toEqual(['Once']);
  });
});

describe('forRootAsync', () => {
  @Injectable()
  class Config {
    createHooksOptions() {
      return turn().then(() => ({ disable: 'B' }));
    }
  }
  const imports = [moduleOf('ConfigModule', { providers: [Config], exports: [Config] })];
  const useFactory = (config) => config.createHooksOptions();
  const start = async (options) => {
    const providers = [action('A'), action('B')];
    const booted = await compile({ imports: [HooksModule.forRootAsync(options)], providers });
    await booted.app.init();
    return booted.hooks;
  };

  it.each([
    ['useFactory', { imports, inject: [Config], useFactory }],
    ['useClass', { useClass: Config }],
    ['useExisting', { imports, useExisting: Config }],
  ])('takes %s', async (_, options) => {
    expect(await logOf(await start(options))).toEqual(['A']);
  });

  it('may depend on a provider that injects HooksService', async () => {
    const hooks = await start({ inject: [HooksService], useFactory: () => ({ disable: 'A' }) });
    expect(await logOf(hooks)).toEqual(['B']);
  });

  it('checks what the factory gives', async () => {
    await expect(start({ useFactory: () => ({ maxDepth: 0 }) })).rejects.toThrow(
      '`HooksModule.forRootAsync`: `maxDepth` must be a whole number, 1 or more, or Infinity, not 0.',
    );
  });

  it('refuses to depend on a request', async () => {
    const providers = [{ provide: 'tenant', scope: Scope.REQUEST, useFactory: () => 1 }];
    const tenants = moduleOf('Tenants', { providers, exports: ['tenant'] });
    await expect(
      start({ imports: [tenants], inject: ['tenant'], useFactory: () => ({}) }),
    ).rejects.toThrow('injects something request-scoped');
  });

  it('refuses options that name no source', () => {
    expect(() => HooksModule.forRootAsync({})).toThrow('pass one of `useFactory`');
  });
});

describe('during start-up', () => {
  it('hooks work in every onModuleInit', async () => {
    const seen: unknown[] = [];
    const starter = () => {
      class Starter {
        @Inject(HooksService) hooks;
        async onModuleInit() {
          seen.push(await logOf(this.hooks));
        }
      }
      return Starter;
    };
    const deep = moduleOf('Deep', { providers: [starter()] });
    await boot([starter(), action('A')], {}, [
      { module: moduleOf('Global', {}), global: true, providers: [starter()] },
      moduleOf('Middle', { imports: [deep], providers: [action('B')] }),
    ]);
    expect(seen).toEqual([
      ['A', 'B'],
      ['A', 'B'],
      ['A', 'B'],
    ]);
  });

  it('hooks work after compile(), without init()', async () => {
    const { hooks } = await compile({ imports: [HooksModule], providers: [action('A')] });
    expect(await logOf(hooks)).toEqual(['A']);
  });

  it('a run from a constructor fails, and says what to do', async () => {
    class Eager {
      constructor(@Inject(HooksService) hooks) {
        hooks.runHookSync(new Ping());
      }
    }
    expect(await failureOf(boot([action('A'), Eager]))).toMatchObject({
      code: 'HOOKS_NOT_READY',
      message: expect.stringMatching(/^`Ping` was run while .* to `onModuleInit`\.$/),
    });
  });

  it('a run from a factory never meets a half-built action, and harms no later run', async () => {
    @HookAction(Ping)
    class Late {
      constructor(@Inject('early') private readonly early) {}
      handle(hook) {
        hook.log.push(this.early.code);
      }
    }
    const useFactory = (hooks) => turn().then(() => failureOf(logOf(hooks)));
    const { hooks } = await boot([Late, { provide: 'early', inject: [HooksService], useFactory }]);
    expect(await logOf(hooks)).toEqual(['HOOKS_NOT_READY']);
  });

  it('on() works from a constructor', async () => {
    class Eager {
      constructor(@Inject(HooksService) hooks) {
        hooks.on(Ping, (hook) => void hook.log.push('added'));
      }
    }
    expect(await logOf((await boot([Eager, action('A')])).hooks)).toEqual(['A', 'added']);
  });
});
