import { Server } from '@nestjs/microservices';
import { HooksModule } from 'nest-hooks';
import { JOB_BACKEND } from '../../lib/jobs/job-queue';
import { closeLater, compile, job, logs, Ping } from '../support/app';
import { gate, turn } from '../support/async';

class Transport extends Server {
  listen(ready: () => void) {
    ready();
  }
  close() {}
  on() {}
  unwrap(): any {}
}

const A_MINUTE = 60_000;

beforeEach(() => void jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] }));
afterEach(() => void jest.useRealTimers());

async function startMicroservices(providers: any[] = []) {
  const queue = { add: jest.fn(async () => {}), start: jest.fn() };
  const { app: module, hooks } = await compile({
    imports: [HooksModule],
    providers: [job('send'), { provide: JOB_BACKEND, useValue: () => queue }, ...providers],
  });
  const app = closeLater(module.createNestApplication());
  app.connectMicroservice({ strategy: new Transport() });
  await app.startAllMicroservices();
  return { app, hooks, queue };
}

describe('a hybrid app with a durable queue', () => {
  it.each([0, 2])('is warned once if it is never initialised, after %i jobs', async (jobs) => {
    const { hooks, queue } = await startMicroservices();
    for (let run = 0; run < jobs; run++) await hooks.runHook(new Ping());
    jest.advanceTimersByTime(A_MINUTE);
    expect(queue.add).toHaveBeenCalledTimes(jobs);
    expect(queue.start).not.toHaveBeenCalled();
    expect(logs.warn).toEqual([expect.stringMatching(/no worker.*`await app.init\(\)`/)]);
  });

  it('is not warned if `init` follows, however long that takes to end', async () => {
    const slow = gate();
    const { app, hooks, queue } = await startMicroservices([
      { provide: 'slow', useValue: { onModuleInit: () => slow } },
    ]);
    await hooks.runHook(new Ping());
    jest.advanceTimersByTime(2000);
    const started = app.init();
    await turn();
    jest.advanceTimersByTime(A_MINUTE);
    slow.open();
    await started;
    expect(queue.start).toHaveBeenCalledTimes(1);
    expect(logs.warn).toEqual([]);
  });

  it('is not warned while a provider is slow to be built', async () => {
    const slow = gate();
    const starting = startMicroservices([{ provide: 'slow', useFactory: () => slow }]);
    while (jest.getTimerCount() === 0) await turn();
    jest.advanceTimersByTime(A_MINUTE);
    slow.open({});
    await (await starting).app.init();
    expect(logs.warn).toEqual([]);
  });

  it('leaves no timer when it is closed', async () => {
    const { app } = await startMicroservices();
    await app.close();
    expect(jest.getTimerCount()).toBe(0);
  });
});

it('runs in-process jobs in silence, in a module that is only compiled', async () => {
  const sent = jest.fn();
  const { hooks } = await compile({ imports: [HooksModule], providers: [job('send', {}, sent)] });
  await hooks.runHook(new Ping());
  await hooks.drain();
  jest.advanceTimersByTime(A_MINUTE);
  expect(sent).toHaveBeenCalledTimes(1);
  expect(logs.warn).toEqual([]);
});
