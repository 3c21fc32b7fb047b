// Compiled, never run.
import type { ConnectionOptions } from 'bullmq';
import type { HooksBullMqOptions } from 'nest-hooks/bullmq';

/** An app may give the same connection to queues of its own. */
export function connectionOf(options: HooksBullMqOptions): ConnectionOptions {
  return options.connection;
}
