import {
  TransactionHost,
  type TransactionalAdapter,
  type TransactionalAdapterOptions,
} from '@nestjs-cls/transactional';
import { HooksService } from '../hooks.service.js';
import { aName, checkOptions, invalidOption } from '../support/check-options.js';
import { kindOf } from '../support/text.js';

const OWNER = '`withHooks()`';

type Work = (...args: any[]) => Promise<any>;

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
    if (!hooks)
      throw invalidOption(
        OWNER,
        'it needs `extraProviderTokens`. Upgrade `@nestjs-cls/transactional` to 3.3 or later.',
      );
    const inner = adapter.optionsFactory(connection, providers!.slice(0, -1));
    return inUnits(inner, hooks as HooksService, options.connectionName);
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

function inUnits(
  inner: TransactionalAdapterOptions<unknown, unknown>,
  hooks: HooksService,
  connectionName: string | undefined,
): TransactionalAdapterOptions<unknown, unknown> {
  // `NotSupported` suspends a transaction without telling the adapter.
  const isActive = (): boolean => {
    try {
      return TransactionHost.getInstance(connectionName).isTransactionActive();
    } catch {
      return false;
    }
  };
  const checked =
    (work: Work): Work =>
    (...args) => {
      if (isActive()) return work(...args);
      throw invalidOption(OWNER, 'give it the same `connectionName` as `ClsPluginTransactional`.');
    };
  const inUnit = (independent: boolean, transact: Work, leave: () => void): Promise<unknown> =>
    // The transaction is left first, or the rollbacks would meet one that has been released.
    hooks.runUnit(() => transact().finally(leave), independent, isActive);

  const wrapped: typeof inner = {
    ...inner,
    wrapWithTransaction: (options, work, setTx) =>
      inUnit(
        true,
        async () => inner.wrapWithTransaction(options, checked(work), setTx),
        () => setTx(undefined),
      ),
  };
  if (inner.wrapWithNestedTransaction) {
    wrapped.wrapWithNestedTransaction = (options, work, setTx, parent) =>
      inUnit(
        false,
        async () => inner.wrapWithNestedTransaction!(options, work, setTx, parent),
        () => setTx(parent),
      );
  }
  return wrapped;
}
