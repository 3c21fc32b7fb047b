import type { BullMqConnection } from '../connection/bullmq-connection.js';
import { DEBOUNCE_SCRIPTS } from './debounce-scripts.js';

/** The `debounce` field of a stored job. Of the jobs with one key, the highest rank is the latest. */
export interface StoredDebounce {
  readonly key: string;
  readonly rank: number;
}

type Script = keyof typeof DEBOUNCE_SCRIPTS;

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
 * a key without a job. A worker asks before each attempt, so removing a job only saves room.
 */
export class Debounces {
  constructor(
    private readonly connection: BullMqConnection,
    private readonly queueName: string,
  ) {
    for (const [script, lua] of Object.entries(DEBOUNCE_SCRIPTS)) {
      connection.client.defineCommand(commandOf(script), { numberOfKeys: 3, lua });
    }
  }

  /** Gives nothing for a job that was added before, and has been replaced since. */
  async rank(key: string, id: string, delay: number): Promise<StoredDebounce | undefined> {
    const rank = Number(await this.run('rank', key, id, Date.now(), delay));
    return rank > 0 ? { key, rank } : undefined;
  }

  /**
   * Makes a stored job the latest, and names the delayed job that it replaces. One that is waiting
   * is left for a worker to skip, since Redis would search the whole backlog to remove it.
   */
  replace(
    { key, rank }: StoredDebounce,
    queueName: string,
    id: string,
  ): Promise<[queueName: string, id: string] | null> {
    return this.run('replace', key, id, rank, queueName, this.baseOf(queueName));
  }

  /** Takes the key for one attempt of an active job, whose lock holds `token`. */
  claim(
    { key, rank }: StoredDebounce,
    queueName: string,
    id: string,
    token: string,
  ): Promise<'claimed' | 'busy' | 'replaced'> {
    return this.run('claim', key, id, rank, this.baseOf(queueName) + id, token);
  }

  /** Says whether the job is over after this attempt: it has succeeded, or has been replaced. */
  async finish({ key, rank }: StoredDebounce, id: string, hasSucceeded: boolean): Promise<boolean> {
    return Number(await this.run('finish', key, id, rank, hasSucceeded ? 1 : 0)) === 1;
  }

  private baseOf(queueName: string): string {
    return `${this.connection.prefix}:${queueName}:`;
  }

  private run<T>(script: Script, key: string, ...values: (string | number)[]): Promise<T> {
    const { client } = this.connection;
    const state = `${this.baseOf(this.queueName)}debounce:${key}`;
    const args = [state, `${state}:ranks`, `${state}:open`, ...values.map(String)];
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
