import { Controller, Inject, Injectable, Scope } from '@nestjs/common';
import {
  ClientProxyFactory,
  CONTEXT,
  Ctx,
  MessagePattern,
  Payload,
  Transport,
} from '@nestjs/microservices';
import { HookAction, HooksModule, HooksService } from 'nest-hooks';
import { firstValueFrom } from 'rxjs';
import { freePort } from '../integrations/support/servers';
import { closeLater, compile, logOf, logs, Ping } from '../support/app';
import { turn } from '../support/async';

@Injectable({ scope: Scope.REQUEST })
class Sender {
  constructor(@Inject(CONTEXT) readonly context) {}
}

@HookAction(Ping)
class SenderAction {
  constructor(private readonly sender: Sender) {}
  async handle({ log }: Ping) {
    await turn();
    log.push(this.sender);
  }
}

@Controller()
class ScopedHandlers {
  constructor(
    private readonly hooks: HooksService,
    private readonly sender: Sender,
    @Inject(CONTEXT) private readonly context: object,
  ) {}

  @MessagePattern('injected')
  injected() {
    return this.compare(this.context);
  }

  @MessagePattern('ctx')
  ctx(@Ctx() context: object) {
    return this.compare(context);
  }

  private async compare(request: object) {
    const [sender]: any = await logOf(this.hooks, { request });
    return { shared: sender === this.sender, data: sender.context.data };
  }
}

@Controller()
class SingletonHandlers {
  constructor(private readonly hooks: HooksService) {}

  @MessagePattern('own')
  own(@Payload() data: string) {
    return this.runTwice({ data });
  }

  @MessagePattern('ctx')
  ctx(@Ctx() context: object) {
    return this.runTwice(context);
  }

  private async runTwice(request: object) {
    const [first]: any = await logOf(this.hooks, { request });
    const [second] = await logOf(this.hooks, { request });
    return { shared: first === second, data: first.context.data };
  }
}

async function serve(controller) {
  const { app } = await compile({
    imports: [HooksModule],
    controllers: [controller],
    providers: [Sender, SenderAction],
  });
  const tcp = { transport: Transport.TCP, options: { host: '127.0.0.1', port: await freePort() } };
  const client = ClientProxyFactory.create(tcp as any);
  closeLater({ close: async () => client.close() });
  await closeLater(app.createNestMicroservice(tcp)).listen();
  await client.connect();
  return (pattern: string, data = '') => firstValueFrom(client.send(pattern, data));
}

const senders = Array.from({ length: 20 }, (_, index) => `sender${index}`);

describe('a request-scoped message handler', () => {
  it('shares its instances with a run that is given its CONTEXT', async () => {
    const send = await serve(ScopedHandlers);
    const answers = await Promise.all(senders.map((data) => send('injected', data)));
    expect(answers).toEqual(senders.map((data) => ({ shared: true, data })));
    expect(logs.warn).toEqual([]);
  });

  it('is warned once if it passes @Ctx() instead', async () => {
    const send = await serve(ScopedHandlers);
    expect([await send('ctx'), await send('ctx')]).toEqual([{ shared: false }, { shared: false }]);
    expect(logs.warn).toEqual([
      expect.stringMatching(/^`SenderAction` ran with .*`@Ctx\(\)`.*`@Inject\(CONTEXT\)`/),
    ]);
  });
});

it('a singleton message handler may pass any object of its message', async () => {
  const send = await serve(SingletonHandlers);
  const answers = await Promise.all(senders.map((data) => send('own', data)));
  expect(answers).toEqual(senders.map((data) => ({ shared: true, data })));
  expect(await send('ctx')).toEqual({ shared: true });
  expect(logs.warn).toEqual([]);
});
