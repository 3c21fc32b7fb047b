import { Inject } from '@nestjs/common';
import { HookAction, HookContext, Snooze } from 'nest-hooks';

export class OrderChangedHook {
  constructor(
    readonly id: string,
    readonly status: string,
  ) {}
}

@HookAction(OrderChangedHook, {
  name: 'send-webhook',
  defer: true,
  ordered: { key: ({ id }) => id },
  timeout: 10_000,
  retry: { attempts: 12, delay: 1000, factor: 2 },
})
export class SendWebhook {
  constructor(@Inject('PARTNER_URL') private readonly url: string) {}

  async handle(hook: OrderChangedHook, { jobId, signal }: HookContext) {
    const { ok, status, headers, body } = await fetch(this.url, {
      method: 'POST',
      headers: { 'content-type': 'application/json', 'idempotency-key': jobId! },
      body: JSON.stringify(hook),
      redirect: 'manual', // or a 302 would turn the POST into a GET
      signal,
    });
    await body?.cancel();
    if (ok) return;

    const after = headers.get('retry-after') ?? ''; // seconds, or a date
    const wait = /^\d+$/.test(after) ? Number(after) * 1000 : Date.parse(after) - Date.now();
    if ([429, 503].includes(status) && wait > 0) throw new Snooze(Math.min(wait, 3_600_000));
    throw new Error(`The partner has answered ${status}.`);
  }
}
