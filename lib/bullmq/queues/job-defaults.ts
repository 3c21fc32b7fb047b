import type { DefaultJobOptions } from 'bullmq';

/**
 * What becomes of a finished job, unless the app says otherwise. It is stored with each job, because
 * a worker of an earlier release has no default of its own, and would keep every completed job.
 */
export const DEFAULT_REMOVAL = { removeOnComplete: true, removeOnFail: false } as const;

/** The options that every job starts from. */
export function withJobDefaults(given: DefaultJobOptions | undefined): DefaultJobOptions {
  return {
    ...given,
    removeOnComplete: given?.removeOnComplete ?? DEFAULT_REMOVAL.removeOnComplete,
    removeOnFail: given?.removeOnFail ?? DEFAULT_REMOVAL.removeOnFail,
  };
}
