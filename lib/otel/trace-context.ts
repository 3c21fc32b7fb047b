import * as api from '@opentelemetry/api';
import type { SpanContext } from '@opentelemetry/api';

// Written here and not by the app's propagator: a stored format must not depend on how the SDK is
// set up, and a propagator would add baggage, which has no place in a job.

/** A span's identity as W3C Trace Context fields, if it has one. */
export function toTraceContext(span: SpanContext): Record<string, string> | undefined {
  if (!api.isSpanContextValid(span)) return undefined;
  const flags = span.traceFlags.toString(16).padStart(2, '0');
  const traceparent = `00-${span.traceId}-${span.spanId}-${flags}`;
  const tracestate = span.traceState?.serialize();
  return tracestate ? { traceparent, tracestate } : { traceparent };
}

/** The span that `toTraceContext` wrote. A stored job may hold anything, so the fields are checked. */
export function fromTraceContext(fields: Record<string, unknown>): SpanContext | undefined {
  const { traceparent, tracestate } = fields;
  if (typeof traceparent !== 'string') return undefined;
  const match = /^00-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})$/.exec(traceparent);
  if (!match) return undefined;
  return {
    traceId: match[1],
    spanId: match[2],
    traceFlags: parseInt(match[3], 16),
    traceState: typeof tracestate === 'string' ? api.createTraceState(tracestate) : undefined,
    isRemote: true,
  };
}
