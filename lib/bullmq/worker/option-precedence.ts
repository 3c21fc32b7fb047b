import type { Job, JobsOptions } from 'bullmq';
import type { ConnectionLog } from '../connection/connection-log.js';
import type { HooksBullMqOptions } from '../hooks-bullmq.options.js';
import { ACTION_BACKOFF } from '../producer/producer.js';
import { DEFAULT_REMOVAL } from '../queues/job-defaults.js';

const REMOVAL_OPTIONS = ['removeOnComplete', 'removeOnFail'] as const;

type RemovalOption = (typeof REMOVAL_OPTIONS)[number];

/**
 * BullMQ lets a job's options overrule the worker's, and does not say so. Here the worker's option
 * wins over this library's default, and an option that still loses is warned of. Each job is looked
 * at, since another app may have stored it.
 */
export class OptionPrecedence {
  constructor(
    private readonly options: Pick<HooksBullMqOptions, 'jobOptions' | 'workerOptions'>,
    private readonly log: ConnectionLog,
  ) {
    const { jobOptions, workerOptions } = options;
    for (const name of REMOVAL_OPTIONS) {
      const isSetTwice = workerOptions?.[name] !== undefined && jobOptions?.[name] !== undefined;
      if (isSetTwice) this.warnOfRemoval(name);
    }
  }

  /** Changes only the worker's copy of the job, which is what BullMQ reads when the job ends. */
  applyTo({ opts }: Job): void {
    for (const name of REMOVAL_OPTIONS) this.applyRemoval(opts, name);
    this.checkBackoff(opts);
  }

  private applyRemoval(stored: JobsOptions, name: RemovalOption): void {
    const { jobOptions, workerOptions } = this.options;
    const ofWorker = workerOptions?.[name];
    if (ofWorker === undefined || ofWorker === null || stored[name] === undefined) return;
    const isDefault = stored[name] === DEFAULT_REMOVAL[name] && jobOptions?.[name] === undefined;
    if (isDefault) stored[name] = ofWorker;
    else this.warnOfRemoval(name);
  }

  private warnOfRemoval(name: RemovalOption): void {
    this.log.warnOnce(
      `\`workerOptions.${name}\` has no effect on jobs that were stored with ` +
        `\`jobOptions.${name}\`. Set only one of the two.`,
    );
  }

  private checkBackoff({ attempts = 1, backoff }: JobsOptions): void {
    const { jobOptions, workerOptions } = this.options;
    if (!workerOptions?.settings?.backoffStrategy || attempts <= 1) return;
    if (isCustom(backoff) || isCustom(jobOptions?.backoff)) return;
    this.log.warnOnce(
      '`workerOptions.settings.backoffStrategy` is called only for jobs with a custom back-off. ' +
        "Set `jobOptions.backoff` to `{ type: 'custom' }`, and give the action no `retry`.",
    );
  }
}

function isCustom(backoff: JobsOptions['backoff']): boolean {
  if (typeof backoff !== 'object' || backoff === null) return false;
  return !['fixed', 'exponential', ACTION_BACKOFF].includes(backoff.type);
}
