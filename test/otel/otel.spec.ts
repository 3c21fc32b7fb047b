import { metrics, SpanStatusCode, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { HooksOtelModule } from 'nest-hooks/otel';
import { action, boot, job, logOf, Ping } from '../support/app';
import { failureOf, raise, turn } from '../support/async';
import { recordSpans } from '../support/spans';

const tracing = recordSpans();
const bootWith = (...providers) => boot(providers, {}, [HooksOtelModule]);

it('makes a span for the run, a child for each attempt, and parents what an action traces', async () => {
  const tracer = trace.getTracer('app');
  const { hooks } = await bootWith(
    action('flaky', { retry: { attempts: 2 } }, async (_, { attempt }) => {
      await turn();
      if (attempt === 1) throw new RangeError('not yet');
      tracer.startSpan('query').end();
    }),
  );
  await tracer.startActiveSpan('request', async (span) => {
    await hooks.runHook(Object.assign(new Ping(), { password: 'secret' }));
    span.end();
  });

  expect(tracing.paths()).toEqual([
    'request > hook Ping > action flaky',
    'request > hook Ping > action flaky > query',
    'request > hook Ping > action flaky',
    'request > hook Ping',
    'request',
  ]);
  const [failed, , succeeded, run] = tracing.spans();
  const names = { 'hook.name': 'Ping', 'hook.action': 'flaky' };
  expect(failed.attributes).toEqual({ ...names, 'hook.attempt': 1, 'error.type': 'RangeError' });
  expect(failed.status).toEqual({ code: SpanStatusCode.ERROR, message: 'not yet' });
  expect(failed.events).toMatchObject([{ attributes: { 'exception.message': 'not yet' } }]);
  expect(succeeded.attributes).toEqual({ ...names, 'hook.attempt': 2 });
  expect([run.attributes, run.status.code]).toEqual([
    { 'hook.name': 'Ping' },
    SpanStatusCode.UNSET,
  ]);
});

it("gives a job's span the attributes of the messaging conventions, and its run as parent", async () => {
  const handle = jest.fn();
  const { hooks } = await bootWith(job('mail', {}, handle));
  await logOf(hooks);
  await hooks.drain();
  expect(tracing.paths().at(-1)).toBe('hook Ping > action mail');
  expect(tracing.spans().at(-1)!.attributes).toEqual({
    'hook.name': 'Ping',
    'hook.action': 'mail',
    'hook.attempt': 1,
    'messaging.system': 'nest-hooks',
    'messaging.operation.name': 'process',
    'messaging.operation.type': 'process',
    'messaging.message.id': handle.mock.calls[0][1].jobId,
    'messaging.destination.name': 'default',
  });
});

it('works with runHookSync, and records only the kind of a thrown object', async () => {
  const { hooks } = await bootWith(action('a', {}, () => raise({ password: 'secret' })));
  await failureOf(() => hooks.runHookSync(new Ping()));
  expect(tracing.paths()).toEqual(['hook Ping > action a', 'hook Ping']);
  const recorded = tracing
    .spans()
    .map(({ status, events, attributes }) => [status, events, attributes]);
  expect(JSON.stringify(recorded)).toContain('a plain object was thrown');
  expect(JSON.stringify(recorded)).not.toContain('secret');
});

it('records durations in seconds, even if the SDK starts after the first run', async () => {
  let now = 0;
  jest.spyOn(performance, 'now').mockImplementation(() => now);
  const { hooks } = await bootWith(action('a', {}, () => void (now += 250)));
  await logOf(hooks);

  const reader = new (class extends MetricReader {
    async onShutdown() {}
    async onForceFlush() {}
  })();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  await logOf(hooks);
  await logOf(hooks);
  const { resourceMetrics } = await reader.collect();
  metrics.disable();

  const histogram = (name, attributes) => ({
    descriptor: { name, unit: 's' },
    dataPoints: [{ attributes, value: { count: 2, sum: 0.5 } }],
  });
  expect(resourceMetrics.scopeMetrics[0].metrics).toMatchObject([
    histogram('hook.run.duration', { 'hook.name': 'Ping' }),
    histogram('hook.action.duration', { 'hook.name': 'Ping', 'hook.action': 'a' }),
  ]);
});

it('changes nothing without an SDK', async () => {
  trace.disable();
  const { hooks, reported } = await bootWith(action('a'), job('job'));
  expect(await logOf(hooks)).toEqual(['a']);
  await hooks.drain();
  expect([tracing.spans(), reported]).toEqual([[], []]);
});
