import { HookAction, HookInterceptor } from 'nest-hooks';
import { ClsModule, ClsService, InjectableProxy } from 'nestjs-cls';
import { boot, logOf, logs, Ping } from '../support/app';
import { failureOf } from '../support/async';

describe.each([false, true])('a proxy provider of nestjs-cls, with `strict: %s`', (strict) => {
  async function start() {
    let built = 0;
    @HookAction(Ping)
    @InjectableProxy({ strict })
    class Session {
      private readonly id = ++built;

      handle(hook: Ping) {
        hook.log.push(`handle ${this.id}`);
      }

      @HookAction(Ping, { priority: -1 })
      note(hook: Ping) {
        hook.log.push(`note ${this.id}`);
      }
    }
    const { app, hooks } = await boot([], {}, [ClsModule.forRoot(), ClsModule.forFeature(Session)]);
    const cls: ClsService = app.get(ClsService);
    const logInContext = () =>
      cls.run(async () => {
        await cls.proxy.resolve();
        return logOf(hooks);
      });
    return { hooks, logInContext };
  }

  it("runs its actions on each context's own instance", async () => {
    const { logInContext } = await start();
    // Enough runs for the chain to be compiled.
    for (let id = 1; id <= 20; id++) {
      expect(await logInContext()).toEqual([`handle ${id}`, `note ${id}`]);
    }
    expect(logs.warn).toEqual([]);
  });

  it('skips them outside a context, and warns once of each', async () => {
    const { hooks, logInContext } = await start();
    expect([await logOf(hooks), await logOf(hooks)]).toEqual([[], []]);
    expect(logs.warn).toEqual([
      expect.stringMatching(/^`Session` was skipped.*CLS context/),
      expect.stringMatching(/^`Session.note` was skipped.*CLS context/),
    ]);
    expect(await logInContext()).toEqual(['handle 1', 'note 1']);
  });

  it('is refused as an interceptor', async () => {
    @HookInterceptor()
    @InjectableProxy({ strict })
    class Timing {
      interceptRun(_run, next) {
        return next();
      }
    }
    const imports = [ClsModule.forRoot(), ClsModule.forFeature(Timing)];
    expect(await failureOf(boot([], {}, imports))).toMatchObject({
      code: 'HOOKS_INVALID_INTERCEPTOR',
      message: expect.stringMatching(/`Timing`.*proxy provider.*inject the proxy/),
    });
  });
});
