import * as api from '@opentelemetry/api';
import { HooksError } from '../support/errors.js';

/**
 * Refuses an API from before 1.3, which added metrics. The peer range cannot: npm would enforce it
 * on apps that never import this entry point.
 *
 * This folder imports the API as a namespace, since under ESM a named import of what an old version
 * lacks is a `SyntaxError` before any check can run.
 */
export function checkApi(): void {
  const { metrics, createTraceState }: Partial<typeof api> = api;
  const hasMetrics = typeof metrics?.getMeterProvider === 'function';
  if (hasMetrics && typeof createTraceState === 'function') return;
  throw new HooksError(
    'HOOKS_INVALID_INTERCEPTOR',
    '`HooksOtelModule` needs `@opentelemetry/api` 1.3 or later, and the installed version is older. ' +
      'Upgrade it together with your SDK, or remove `HooksOtelModule`.',
  );
}
