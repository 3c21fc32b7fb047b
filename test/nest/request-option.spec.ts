import { AsyncLocalStorage } from 'node:async_hooks';
import { Inject, Injectable, Scope } from '@nestjs/common';
import { ContextIdFactory, REQUEST } from '@nestjs/core';
import { HookAction } from 'nest-hooks';
import { action, boot, logOf, logs, Ping } from '../support/app';
import { raise, turn } from '../support/async';

@Injectable()
class Tenant {
  constructor(@Inject(REQUEST) readonly request) {}
}

@HookAction(Ping)
class TenantAction {
  constructor(private readonly tenant: Tenant) {}
  handle({ log }) {
    log.push(this.tenant.request?.tenant);
  }
}

const store = new AsyncLocalStorage();
const request = () => store.getStore();

describe('the request of forRoot', () => {
  it('serves overlapping nested runs, and yields to that of the run', async () => {
    class Outer {}
    const nests = action('nests', { on: [Outer] }, () => turn().then(() => logOf(hooks)));
    const { hooks } = await boot([Tenant, TenantAction, nests], { request });
    const runs = ['a', 'b'].map((tenant) =>
      store.run({ tenant }, () => hooks.runHook(new Outer())),
    );
    runs.push(store.run({ tenant: 'c' }, () => logOf(hooks, { request: { tenant: 'own' } })));
    expect([await Promise.all(runs), logs.warn]).toEqual([[['a'], ['b'], ['own']], []]);
  });

  it('is called only for a scoped action, and is named if it fails', async () => {
    const broken = { request: () => raise('no') };
    expect(await logOf((await boot([action('a')], broken)).hooks)).toEqual(['a']);
    await expect(logOf((await boot([Tenant, TenantAction], broken)).hooks)).rejects.toThrow(
      'For `TenantAction`, the `request` of `forRoot` threw',
    );
  });

  it('lets durable providers keep their instances', async () => {
    const trees = { a: ContextIdFactory.create(), b: ContextIdFactory.create() };
    ContextIdFactory.apply({
      attach:
        (own, { tenant }: any) =>
        (info) =>
          (info.isTreeDurable && trees[tenant]) || own,
    });
    const Durable = action('durable', {}, function (this: unknown, { log }) {
      log.push(this);
    });
    Injectable({ scope: Scope.REQUEST, durable: true })(Durable);
    const { hooks } = await boot([Durable], { request });
    const instances = new Set();
    for (const tenant of 'abab')
      instances.add((await store.run({ tenant }, () => logOf(hooks)))[0]);
    expect(instances.size).toBe(2);
  });
});

it('an action that depends on REQUEST and gets none is warned of once, with both cures', async () => {
  const Scoped = action('scoped');
  const providers = [
    Tenant,
    TenantAction,
    { provide: Scoped, useClass: Scoped, scope: Scope.REQUEST },
  ];
  const { hooks } = await boot(providers);
  await logOf(hooks);
  await logOf(hooks);
  expect(logs.warn).toEqual([
    expect.stringMatching(/^`TenantAction` .*`{ request }`.*`request` function/),
  ]);
});
