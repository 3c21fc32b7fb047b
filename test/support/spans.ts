import { context, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';

/** Runs the real OpenTelemetry SDK during each test of the enclosing block. */
export function recordSpans() {
  const exporter = new InMemorySpanExporter();
  beforeEach(() => {
    exporter.reset();
    const spanProcessors = [new SimpleSpanProcessor(exporter)];
    trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors }));
    context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  });
  afterEach(() => {
    trace.disable();
    context.disable();
  });

  const spans = () => exporter.getFinishedSpans();
  const pathOf = ({ name, parentSpanContext }) => {
    const parent: any = spans().find(
      (span) => span.spanContext().spanId === parentSpanContext?.spanId,
    );
    return parent ? `${pathOf(parent)} > ${name}` : name;
  };
  /** Each span after its ancestors, in the order in which they ended. */
  return { spans, paths: () => spans().map((span: any) => pathOf(span)) };
}
