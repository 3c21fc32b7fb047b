import * as api from '@opentelemetry/api';
import type {
  Attributes,
  Context,
  Histogram,
  MeterProvider,
  Span,
  Tracer,
} from '@opentelemetry/api';
import { HookInterceptor } from '../decorators/hook-interceptor.decorator.js';
import { observe } from '../interceptors/observe.js';
import { Snooze } from '../jobs/snooze.js';
import type { HookCall, HookRun, IHookInterceptor } from '../registry/interceptor.js';
import { errorMessage, errorType, isError } from '../support/text.js';
import { checkApi } from './check-api.js';
import { fromTraceContext, toTraceContext } from './trace-context.js';

const SCOPE = 'nest-hooks';

/** In seconds. The SDK's default buckets are meant for milliseconds. */
const BUCKETS = [0.0001, 0.0005, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

type Measured = 'run' | 'action';

function messagingAttributes({ jobId, queue }: HookCall): Attributes | undefined {
  if (jobId === undefined) return undefined;
  return {
    'messaging.system': SCOPE,
    'messaging.operation.name': 'process',
    'messaging.operation.type': 'process',
    'messaging.message.id': jobId,
    'messaging.destination.name': queue,
  };
}

/** A job's span is a child of the run that deferred it, which may have been in another process. */
function parentOf({ trace }: HookCall): Context {
  const active = api.context.active();
  const deferringRun = trace && fromTraceContext(trace);
  return deferringRun ? api.trace.setSpanContext(active, deferringRun) : active;
}

function recordFailure(span: Span, error: unknown): void {
  span.recordException(isError(error) ? error : errorMessage(error));
  span.setStatus({ code: api.SpanStatusCode.ERROR, message: errorMessage(error) });
  span.setAttribute('error.type', errorType(error));
}

@HookInterceptor()
export class OtelInterceptor implements IHookInterceptor {
  private readonly tracer: Tracer;
  private meters: ({ provider: MeterProvider } & Record<Measured, Histogram>) | undefined;

  constructor() {
    checkApi();
    this.tracer = api.trace.getTracer(SCOPE);
  }

  interceptRun(run: HookRun, next: () => unknown): unknown {
    const attributes = { 'hook.name': run.hookName };
    return this.tracer.startActiveSpan(`hook ${run.hookName}`, { attributes }, (span) => {
      const traceContext = toTraceContext(span.spanContext());
      if (traceContext) run.trace = traceContext;
      return this.measure('run', span, attributes, next);
    });
  }

  interceptAction(call: HookCall, next: () => unknown): unknown {
    const attributes = { 'hook.name': call.hookName, 'hook.action': call.action };
    const options = {
      kind: call.jobId === undefined ? api.SpanKind.INTERNAL : api.SpanKind.CONSUMER,
      attributes: { ...attributes, 'hook.attempt': call.attempt, ...messagingAttributes(call) },
    };
    return this.tracer.startActiveSpan(`action ${call.action}`, options, parentOf(call), (span) =>
      this.measure('action', span, attributes, next, call.jobId !== undefined),
    );
  }

  private measure(
    what: Measured,
    span: Span,
    attributes: Attributes,
    next: () => unknown,
    isJob = false,
  ): unknown {
    return observe(next, (durationMs, thrown) => {
      const failure = isJob && thrown?.error instanceof Snooze ? undefined : thrown;
      if (failure) recordFailure(span, failure.error);
      span.end();
      const outcome = failure && { 'error.type': errorType(failure.error) };
      this.histogram(what).record(durationMs / 1000, { ...attributes, ...outcome });
    });
  }

  /** A meter, unlike a tracer, stays a no-op for good if it is made before the SDK has started. */
  private histogram(what: Measured): Histogram {
    const provider = api.metrics.getMeterProvider();
    if (this.meters?.provider !== provider) {
      const create = (name: Measured, description: string): Histogram =>
        provider.getMeter(SCOPE).createHistogram(`hook.${name}.duration`, {
          description,
          unit: 's',
          advice: { explicitBucketBoundaries: BUCKETS },
        });
      this.meters = {
        provider,
        run: create('run', 'How long a run of a hook took.'),
        action: create('action', 'How long an attempt at an action took.'),
      };
    }
    return this.meters[what];
  }
}
