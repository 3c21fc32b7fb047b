import { Controller, Inject, Injectable, Param, Post, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { HookAction, HooksService } from 'nest-hooks';
import { ClsService } from 'nestjs-cls';
import { closeLater, compile, logs } from '../support/app';
import { until } from '../support/async';
import { hooks, tenants } from './recipes/tenant';
import { importsOf, ROUTES } from './support/routes';
import { HOST } from './support/servers';
import { ids } from './support/shop';

let sightings: string[];

class Placed {
  constructor(readonly id: string) {}
}

class Audited {
  constructor(
    readonly id: string,
    readonly from: string,
  ) {}
}

/** Notes the tenant as both `nestjs-cls` and the request have it. */
@Injectable({ scope: Scope.REQUEST })
class Witness {
  constructor(
    private readonly cls: ClsService,
    @Inject(REQUEST) private readonly request: any,
  ) {}

  async note(id: string, place: string) {
    // Uneven, so that the tenants overtake each other.
    await new Promise((resolve) => setTimeout(resolve, sightings.length % 5));
    sightings.push(`${id} ${place}: ${this.cls.get('tenant')} ${this.request.headers['x-tenant']}`);
  }
}

@Injectable()
class Step {
  constructor(
    readonly witness: Witness,
    readonly service: HooksService,
  ) {}
}

@HookAction(Placed)
class Inline extends Step {
  async handle({ id }: Placed) {
    await this.witness.note(id, 'inline');
    await this.service.runHook(new Audited(id, 'a run'));
  }
}

@HookAction(Placed, { name: 'retried', defer: true, retry: { attempts: 2, delay: 5 } })
class Retried extends Step {
  async handle({ id }: Placed, { attempt }) {
    await this.witness.note(id, `attempt ${attempt}`);
    if (attempt === 1) throw new Error('Try again.');
    await this.service.runHook(new Audited(id, 'a job'));
  }
}

@HookAction(Audited)
class Nested extends Step {
  async handle({ id, from }: Audited) {
    await this.witness.note(id, `run of ${from}`);
  }
}

@HookAction(Audited, { name: 'nested', defer: true })
class NestedJob extends Step {
  async handle({ id, from }: Audited) {
    await this.witness.note(id, `job of ${from}`);
  }
}

@Controller()
class Orders {
  constructor(private readonly service: HooksService) {}

  @Post(':id')
  async place(@Param('id') id: string) {
    await this.service.runHook(new Placed(id));
  }
}

const PLACES = [
  'inline',
  'run of a run',
  'job of a run',
  'attempt 1',
  'attempt 2',
  'run of a job',
  'job of a job',
];

it.each(ROUTES)("overlapping tenants never see each other's context, $title", async (route) => {
  sightings = [];
  const { app } = await compile({
    imports: [tenants(), hooks(), ...(await importsOf(route))],
    controllers: [Orders],
    providers: [Witness, Inline, Retried, Nested, NestedJob],
  });
  const server = closeLater(app.createNestApplication());
  await server.listen(0, HOST);
  const origin = await server.getUrl();

  const orders = ids('order', 40).map((id, index) => ({ id, tenant: ['ann', 'bob'][index % 2] }));
  await Promise.all(
    orders.map(async ({ id, tenant }) => {
      const headers = { 'x-tenant': tenant };
      expect((await fetch(`${origin}/${id}`, { method: 'POST', headers })).status).toBe(201);
    }),
  );
  const expected = orders.flatMap(({ id, tenant }) =>
    PLACES.map((place) => `${id} ${place}: ${tenant} ${tenant}`),
  );
  await until(() => sightings.length >= expected.length || logs.error.length > 0);
  expect([logs.warn, logs.error]).toEqual([[], []]);
  expect(sightings.toSorted()).toEqual(expected.toSorted());
});
