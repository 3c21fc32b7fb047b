import * as bullmq from 'bullmq';
import { HooksError } from '../support/errors.js';

/** Before 5.58, a `Queue` cannot be made without a handshake, and never recovers if that fails. */
const OLDEST_MINOR_OF_5 = 58;

/**
 * Refuses a BullMQ that this entry point cannot use. So that an old one gets this far, the files
 * here import BullMQ as a namespace: Node refuses to load a module that names a missing export.
 */
export function checkBullMqVersion(): void {
  const version = installedVersion();
  const [major, minor] = (version ?? '').split('.').map(Number);
  if (major === 6 || (major === 5 && minor >= OLDEST_MINOR_OF_5)) return;
  throw new HooksError(
    'HOOKS_INVALID_OPTION',
    `\`nest-hooks/bullmq\` needs BullMQ 5.${OLDEST_MINOR_OF_5} or later, or BullMQ 6, but the app ` +
      `has ${version ?? 'an older one'}. Run \`npm install bullmq@5\` or ` +
      '`npm install bullmq@6 ioredis`.',
  );
}

/** BullMQ exports no version, but tells it in what a `Queue` stores about itself. */
function installedVersion(): string | undefined {
  const meta = Reflect.get(bullmq.Queue.prototype, 'metaValues', {}) as
    { version?: unknown } | undefined;
  return /\d+\.\d+\.\d+/.exec(String(meta?.version))?.[0];
}
