import { type TransactionalAdapter } from '@nestjs-cls/transactional';
import { HooksService } from '../hooks.service.js';
import { aName, checkOptions, invalidOption } from '../support/check-options.js';
import { kindOf } from '../support/text.js';
import { TransactionUnits } from './transaction-units.js';

const OWNER = '`withHooks()`';

/**
 * Wraps an adapter of `@nestjs-cls/transactional`, so that each of its transactions is a unit of
 * work. If the plugin has a `connectionName`, give the same one here.
 */
export function withHooks<Adapter extends TransactionalAdapter<any, any, any>>(
  adapter: Adapter,
  options: { connectionName?: string } = {},
): Adapter {
  if (typeof adapter?.optionsFactory !== 'function') {
    throw invalidOption(
      OWNER,
      `pass an instance of a transactional adapter, not ${kindOf(adapter)}.`,
    );
  }
  checkOptions<typeof options>(OWNER, options, { connectionName: aName });
  // Some adapters keep state on themselves, so their methods are still called on the original.
  const wrapped: Record<string, unknown> = Object.create(adapter);
  for (const event of LIFECYCLE_EVENTS) wrapped[event] = adapter[event]?.bind(adapter);
  wrapped.extraProviderTokens = [...(adapter.extraProviderTokens ?? []), HooksService];
  wrapped.optionsFactory = (connection: unknown, providers: unknown[] | undefined): unknown => {
    const hooks = providers?.at(-1);
    if (!hooks) {
      throw invalidOption(
        OWNER,
        'it needs `extraProviderTokens`. Upgrade `@nestjs-cls/transactional` to 3.3 or later.',
      );
    }
    const inner = adapter.optionsFactory(connection, providers!.slice(0, -1));
    return new TransactionUnits(inner, hooks as HooksService, options.connectionName).options();
  };
  return wrapped as Adapter;
}

const LIFECYCLE_EVENTS = [
  'onModuleInit',
  'onApplicationBootstrap',
  'onModuleDestroy',
  'beforeApplicationShutdown',
  'onApplicationShutdown',
] as const;
