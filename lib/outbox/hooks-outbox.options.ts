import type { ConfigurableModuleAsyncOptions } from '@nestjs/common';
import { aDialect, type HooksOutboxOptions } from '../orms/outbox-options.js';
import {
  aBoolean,
  aDelay,
  aFunction,
  numberRule,
  required,
  rule,
  type Rules,
} from '../support/check-options.js';
import { LONGEST_TIMER } from '../support/timers.js';

export type { HooksOutboxOptions };

/** A class for the `useClass` or `useExisting` of `HooksOutboxModule.forRootAsync`. */
export interface HooksOutboxOptionsFactory {
  createHooksOutboxOptions(): HooksOutboxOptions | Promise<HooksOutboxOptions>;
}

/** The options of `HooksOutboxModule.forRootAsync`. */
export type HooksOutboxAsyncOptions = ConfigurableModuleAsyncOptions<
  HooksOutboxOptions,
  'createHooksOutboxOptions'
>;

const anInterval = numberRule(
  `whole milliseconds, from 1 to ${LONGEST_TIMER}`,
  (value) => Number.isInteger(value) && value >= 1 && aDelay.accepts(value),
);

export const OUTBOX_RULES: Rules<HooksOutboxOptions> = {
  dialect: required(aDialect),
  query: required(aFunction),
  transaction: aFunction,
  table: rule(
    '`name` or `schema.name`, each of up to 48 letters, digits and underscores',
    (value) => typeof value === 'string' && /^(\w{1,48}\.)?\w{1,48}$/.test(value),
  ),
  createTable: aBoolean,
  pollInterval: anInterval,
  lease: anInterval,
  requireTransaction: aBoolean,
  relay: aBoolean,
};
