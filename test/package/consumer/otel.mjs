// Prints why the boot failed, or else what an SDK of 2022 has recorded of one run.
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import * as api from '@opentelemetry/api';
import { HooksService } from 'nest-hooks';
import { HooksOtelModule } from 'nest-hooks/otel';

class Ping {}

async function record(app) {
  const tracing = await import('@opentelemetry/sdk-trace-base');
  const exporter = new tracing.InMemorySpanExporter();
  const tracers = new tracing.BasicTracerProvider();
  tracers.addSpanProcessor(new tracing.SimpleSpanProcessor(exporter));
  tracers.register();

  const { MeterProvider, MetricReader } = await import('@opentelemetry/sdk-metrics');
  const reader = new MetricReader();
  reader.onInitialized = () => {};
  const meters = new MeterProvider();
  meters.addMetricReader(reader);
  api.metrics.setGlobalMeterProvider(meters);

  const hooks = app.get(HooksService);
  hooks.on(Ping, () => {}, { name: 'note' });
  await hooks.runHook(new Ping());
  const [{ metrics }] = (await reader.collect()).resourceMetrics.scopeMetrics;
  return JSON.stringify({
    spans: exporter.getFinishedSpans().map(({ name }) => name),
    histograms: metrics
      .map(({ descriptor }) => descriptor.name)
      .toSorted((a, b) => a.localeCompare(b)),
  });
}

const options = { logger: false, abortOnError: false };
const booting = NestFactory.createApplicationContext(HooksOtelModule, options);
console.log(await booting.then(record, (error) => error.message));
