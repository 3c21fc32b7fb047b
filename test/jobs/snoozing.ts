import { AsyncLocalStorage } from 'node:async_hooks';
import { SpanStatusCode } from '@opentelemetry/api';
import { Snooze } from 'nest-hooks';
import { HooksOtelModule } from 'nest-hooks/otel';
import { boot, job, logOf, logs, Ping } from '../support/app';
import { gate, raise, until, whenAborted } from '../support/async';
import { recordSpans } from '../support/spans';
import type { BackEnd } from './back-end';

const A_DAY = 86_400_000;

class Next {}

/** What holds of an attempt that neither simply succeeds nor fails, wherever jobs run. */
export function snoozesAndReleases(backEnd: BackEnd) {
  const start = (providers, defer: any = {}, imports: unknown[] = []) =>
    boot(providers, { defer }, [
      ...backEnd.imports({ concurrency: defer.concurrency }),
      ...imports,
    ]);

  describe('a job that throws Snooze', () => {
    it('is rolled back and runs again after the wait, with no attempt counted and no report', async () => {
      const when = jest.fn(() => true);
      const errors = [new Snooze(40.5), new Snooze(0), 'no', new Snooze(-5)];
      const [calls, undone, done] = [[] as any[], [] as unknown[], gate()];
      const handle = ({ log }, { attempt, jobId, onRollback }) => {
        calls.push({ attempt, jobId, copy: log.push('dirty'), at: Date.now() });
        onRollback((error) => undone.push(error));
        if (calls.length > errors.length) return done.open();
        throw errors[calls.length - 1];
      };
      const { hooks, reported } = await start([
        job('job', { retry: { attempts: 2, when } }, handle),
      ]);
      await logOf(hooks);
      await done;
      await until(() => backEnd.isIdle());

      expect(calls.map(({ attempt }) => attempt)).toEqual([1, 1, 1, 2, 2]);
      expect(new Set(calls.map(({ jobId, copy }) => `${jobId} ${copy}`)).size).toBe(1);
      expect(calls[1].at - calls[0].at).toBeGreaterThanOrEqual(38);
      expect([undone, when.mock.calls]).toEqual([errors, [['no']]]);
      expect([...reported, ...logs.warn, ...logs.error]).toEqual([]);
    });

    it('takes no slot, and neither drain() nor a shutdown waits for it', async () => {
      const [snoozing, other] = [jest.fn(() => raise(new Snooze(90 * A_DAY))), jest.fn()];
      const { app, hooks } = await start(
        [job('snoozing', {}, snoozing), job('other', { on: [Next] }, other)],
        { concurrency: 1, drainTimeout: A_DAY },
      );
      await logOf(hooks);
      await until(() => snoozing.mock.calls.length);
      await hooks.runHook(new Next());
      await until(() => other.mock.calls.length);
      await hooks.drain();
      await app.close();
      expect(snoozing).toHaveBeenCalledTimes(1);
    });

    it('may do so from a hook that it runs, inside a restored context', async () => {
      const store = new AsyncLocalStorage();
      const context = { capture: () => 'acme', restore: (saved, next) => store.run(saved, next) };
      const seen: unknown[] = [];
      const { hooks, reported } = await start([job('job', {}, () => hooks.runHook(new Next()))], {
        context,
      });
      hooks.on(Next, () => void (seen.push(store.getStore()) === 1 && raise(new Snooze(1))));
      await logOf(hooks);
      await until(() => seen.length === 2);
      expect([seen, reported]).toEqual([['acme', 'acme'], []]);
    });

    it('gives way to a newer job of its debounce key', async () => {
      const seen: unknown[] = [];
      const handle = ({ log: [version] }) =>
        void (seen.push(version) === 1 && raise(new Snooze(A_DAY)));
      const { hooks } = await start([job('job', { debounce: { key: () => '' } }, handle)]);
      for (const version of [1, 2]) {
        await hooks.runHook(Object.assign(new Ping(), { log: [version] }));
        await until(() => seen.length === version);
      }
      await until(() => backEnd.isIdle());
      expect(seen).toEqual([1, 2]);
    });

    describe('with nest-hooks/otel', () => {
      const tracing = recordSpans();

      it('has no failed span', async () => {
        const handle = jest.fn().mockRejectedValueOnce(new Snooze(0));
        const { hooks } = await start([job('job', {}, handle)], {}, [HooksOtelModule]);
        await logOf(hooks);
        await until(() => tracing.spans().length === 3);
        const codes = tracing.spans().map(({ status }) => status.code);
        expect(codes).not.toContain(SpanStatusCode.ERROR);
      });
    });
  });

  it('a job that succeeds after a shutdown has aborted it is done, and is not reported', async () => {
    const handle = jest.fn((_, { signal }) => whenAborted(signal));
    const { app, hooks, reported } = await start([job('job', {}, handle)], { drainTimeout: 0 });
    await logOf(hooks);
    await until(() => handle.mock.calls.length);
    await app.close();
    expect([await backEnd.isIdle(), reported]).toEqual([true, []]);
  });
}
