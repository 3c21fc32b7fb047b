import {
  Controller,
  Get,
  Injectable,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
} from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { MessagePattern } from '@nestjs/microservices';
import { HookAction, HookInterceptor } from 'nest-hooks';
import { action, boot, logOf, logs, moduleOf, Ping } from '../support/app';

class Deny {
  canActivate() {
    return false;
  }
}

const warningOf = (subject: string) =>
  expect.stringMatching(new RegExp(`^Hooks ignore ${subject}:.*\`when\`.*\`@HookInterceptor\``));
const bootControllers = (...controllers) => boot([], {}, [moduleOf('Web', { controllers })]);

describe('the boot warns of', () => {
  it.each([
    ['UseGuards', UseGuards(Deny)],
    ['UseInterceptors', UseInterceptors({ intercept: (_, next) => next.handle() })],
    ['UsePipes', UsePipes({ transform: (value) => value })],
    ['UseFilters', UseFilters({ catch() {} })],
  ])('@%s on the method or the class of an action, which still runs', async (name, enhancer) => {
    class OnMethod {
      @enhancer
      @HookAction(Ping)
      @HookAction(Ping)
      audit({ log }: Ping) {
        log.push('audit');
      }
    }
    const OnClass = action('OnClass');
    enhancer(OnClass);
    const { hooks } = await boot([OnMethod, OnClass]);
    expect(await logOf(hooks)).toEqual(['audit', 'audit', 'OnClass']);
    expect(logs.warn).toEqual([
      warningOf(`\`@${name}\` on \`OnMethod.audit\``),
      warningOf(`\`@${name}\` on \`OnClass\``),
    ]);
  });

  it('inherited ones, on a scoped action', async () => {
    @HookAction(Ping)
    class Base {
      @UseGuards(Deny)
      @UsePipes({ transform: (value) => value })
      handle() {}
    }
    @Injectable({ scope: Scope.REQUEST })
    class Scoped extends Base {}
    await boot([Scoped]);
    expect(logs.warn).toEqual([warningOf('`@UseGuards` and `@UsePipes` on `Scoped.handle`')]);
  });

  it("one on a controller's method that is only an action", async () => {
    @Controller()
    class Routes {
      @Get() list() {}
      @HookAction(Ping) @UseGuards(Deny) audit() {}
    }
    await bootControllers(Routes);
    expect(logs.warn).toEqual([warningOf('`@UseGuards` on `Routes.audit`')]);
  });

  it('one on an action of a guard', async () => {
    class Quota extends Deny {
      @HookAction(Ping) @UseGuards(Deny) count() {}
    }
    @Controller()
    class Routes {
      @Get() @UseGuards(Quota) list() {}
    }
    await bootControllers(Routes);
    expect(logs.warn).toEqual([warningOf('`@UseGuards` on `Quota.count`')]);
  });

  it('one on a hook interceptor', async () => {
    @HookInterceptor()
    class Timing {
      @UseGuards(Deny)
      interceptRun(_run, next) {
        return next();
      }
    }
    await boot([Timing]);
    expect(logs.warn).toEqual([warningOf('`@UseGuards` on `Timing.interceptRun`')]);
  });
});

it('one in a lazy module is warned of when its action joins', async () => {
  const { app, hooks } = await boot();
  const Late = action('Late');
  UseGuards(Deny)(Late);
  await app.get(LazyModuleLoader).load(() => moduleOf('Lazy', { providers: [Late] }));
  expect(await logOf(hooks)).toEqual(['Late']);
  expect(logs.warn).toEqual([warningOf('`@UseGuards` on `Late`')]);
});

describe('the boot is quiet', () => {
  it.each([
    ['route', Get()],
    ['message handler', MessagePattern('list')],
  ])('where the method is also a %s, or the class has one', async (_, handler) => {
    class Base {
      @handler @HookAction(Ping) @UseGuards(Deny) list() {}
    }
    @Controller()
    @UseGuards(Deny)
    class Routes extends Base {
      @HookAction(Ping) audit() {}
    }
    const { hooks } = await bootControllers(Routes);
    expect(hooks.describe(Ping)[0].actions).toHaveLength(2);
    expect(logs.warn).toEqual([]);
  });

  it('where the enhancer is on another method, or on one that is overridden', async () => {
    class Base {
      @HookAction(Ping) @UseGuards(Deny) audit() {}
      @UseGuards(Deny) other() {}
    }
    class Service extends Base {
      override audit() {}
    }
    await boot([Service]);
    expect(logs.warn).toEqual([]);
  });
});
