import type { BullMqConnection } from '../connection/bullmq-connection.js';
import { JOB_SCRIPTS } from './job-scripts.js';
import { commonArguments, INDEX, NUMBER_OF_KEYS } from './key-state.js';
import { REVIEW_SCRIPTS } from './review-scripts.js';

/** The `debounce` field of a stored job. Of the jobs with one key, the highest rank is the latest. */
export interface StoredDebounce {
  readonly key: string;
  readonly rank: number;
}

/** Where a job is in Redis. */
export interface JobPlace {
  /** BullMQ's name for its queue. */
  readonly queueName: string;
  readonly id: string;
}

const SCRIPTS = { ...JOB_SCRIPTS, ...REVIEW_SCRIPTS };

type Script = keyof typeof SCRIPTS;
type Value = string | number;

/** For the scripts that are about all debounce keys. */
const NO_KEY = '';

/** The `debounce` field of a job, if it has a valid one. */
export function debounceOf(data: unknown): StoredDebounce | undefined {
  const debounce = (data as { debounce?: Partial<StoredDebounce> } | null | undefined)?.debounce;
  const isValid = typeof debounce?.key === 'string' && Number.isSafeInteger(debounce.rank);
  return isValid ? (debounce as StoredDebounce) : undefined;
}

/**
 * Which job of each debounce key is the latest, and which is running, across processes and queues.
 * BullMQ's deduplication cannot tell: it drops the newest job when the older one is waiting.
 *
 * A job is ranked, then stored, and only then replaces others, so no crash between the steps leaves
 * a key without a job. A worker asks before each attempt, and the answer is kept for as long as
 * any job of the key is in Redis. So removing a replaced job only saves room.
 */
export class Debounces {
  constructor(
    private readonly connection: BullMqConnection,
    private readonly queueName: string,
  ) {
    for (const [script, lua] of Object.entries(SCRIPTS)) {
      connection.client.defineCommand(commandOf(script), { numberOfKeys: NUMBER_OF_KEYS, lua });
    }
  }

  /** Gives nothing for a job that was added before, and has been replaced since. */
  async rank(key: string, job: JobPlace, delay: number): Promise<StoredDebounce | undefined> {
    const rank = Number(await this.runOnJob('rank', key, job, delay));
    return rank > 0 ? { key, rank } : undefined;
  }

  /**
   * Makes a stored job the latest, and names the delayed job that it replaces. One that is waiting
   * is left for a worker to skip, since Redis would search the whole backlog to remove it.
   */
  async replace({ key, rank }: StoredDebounce, job: JobPlace): Promise<JobPlace | undefined> {
    const old = await this.runOnJob<string[] | null>('replace', key, job, rank, job.queueName);
    return old ? { queueName: old[0], id: old[1] } : undefined;
  }

  /** Takes the key for one attempt of an active job, whose lock holds `token`. */
  claim(
    { key, rank }: StoredDebounce,
    job: JobPlace,
    token: string,
  ): Promise<'claimed' | 'busy' | 'replaced'> {
    return this.runOnJob('claim', key, job, rank, token);
  }

  async isReplaced({ key, rank }: StoredDebounce): Promise<boolean> {
    return Number(await this.run('isReplaced', key, rank)) === 1;
  }

  /** Lets the key's state expire, if its last job is gone. A review makes up for a lost call. */
  forgetIfRemoved(key: string, job: JobPlace): void {
    const { connection } = this;
    if (!connection.isReady) return;
    connection.inFlight.track(this.runOnJob('forget', key, job)).catch(connection.report);
  }

  /** Some of the keys that are due. A review takes a key off this list. */
  dueForReview(): Promise<string[]> {
    return this.run('due', NO_KEY);
  }

  /** Keeps a key's state if one of its jobs is still in Redis, and lets it expire if none is. */
  async review(key: string, queueNames: readonly string[], obliterated?: string): Promise<void> {
    const bases = queueNames.map((name) => this.baseOf(name));
    const obliteratedBase = obliterated === undefined ? '' : this.baseOf(obliterated);
    let cursor = '0';
    do {
      cursor = await this.run('review', key, cursor, obliteratedBase, ...bases);
    } while (cursor !== '0');
  }

  /** Deletes the state of an obliterated queue's keys, unless they have jobs in another queue. */
  async deleteStateOf(obliterated: string, queueNames: readonly string[]): Promise<void> {
    const { keyPrefix } = this;
    // The index would miss the keys whose jobs are done, and those of an earlier release.
    const pattern = `${keyPrefix.replace(/[\\*?[\]]/g, '\\$&')}*`;
    let cursor = '0';
    do {
      const [next, names] = await this.run<[string, string[]]>('scan', NO_KEY, cursor, pattern);
      const keys = new Set(names.map((name) => name.slice(keyPrefix.length).split(':')[0]));
      keys.delete(INDEX);
      await Promise.all([...keys].map((key) => this.review(key, queueNames, obliterated)));
      cursor = next;
    } while (cursor !== '0');
  }

  private get keyPrefix(): string {
    return `${this.baseOf(this.queueName)}debounce:`;
  }

  private baseOf(queueName: string): string {
    return `${this.connection.prefix}:${queueName}:`;
  }

  private runOnJob<T>(script: Script, key: string, job: JobPlace, ...values: Value[]): Promise<T> {
    return this.run(script, key, job.id, this.baseOf(job.queueName), ...values);
  }

  private run<T>(script: Script, key: string, ...values: Value[]): Promise<T> {
    const { client } = this.connection;
    const args = [...commonArguments(this.keyPrefix, key), ...values].map(String);
    const command = commandOf(script);
    // Early versions of BullMQ 5 give a bare ioredis client.
    return typeof client.runCommand === 'function'
      ? client.runCommand(command, args)
      : Reflect.get(client, command).call(client, args);
  }
}

function commandOf(script: string): string {
  return `nestHooksDebounce:${script}`;
}
