import type { QueuedJob } from '../../jobs/job-queue.js';
import { Turns } from '../../support/turns.js';
import type { Participant } from '../../transactions/scope.js';
import { BATCH } from '../table/sql.js';

/** Well below the smallest `max_allowed_packet` in use. The jobs of one run are never split. */
const MOST_CHARACTERS = 1024 * 1024;

/** Writes the jobs of one or more runs, all of which have the scope and the handle of `run`. */
export type Send = (run: Participant, jobs: readonly QueuedJob[]) => Promise<void>;

interface Batch {
  readonly run: Participant;
  readonly jobs: QueuedJob[];
  characters: number;
  readonly sent: Promise<void>;
}

/** The writes of one transaction, in order. Runs that end while one is on its way share the next. */
export class WriteQueue {
  private readonly turns = new Turns();
  /** The last batch, for as long as it has not been sent. */
  private gathering: Batch | undefined;

  constructor(private readonly send: Send) {}

  add(run: Participant, jobs: readonly QueuedJob[]): Promise<void> {
    const characters = jobs.reduce((sum, { text }) => sum + text.length, 0);
    const { gathering } = this;
    const fits =
      gathering?.run.scope === run.scope &&
      gathering.run.handle === run.handle &&
      gathering.jobs.length + jobs.length <= BATCH &&
      gathering.characters + characters <= MOST_CHARACTERS;
    const batch = fits ? gathering : this.startBatch(run);
    batch.jobs.push(...jobs);
    batch.characters += characters;
    return batch.sent;
  }

  private startBatch(run: Participant): Batch {
    const send = (): Promise<void> => {
      if (this.gathering === batch) this.gathering = undefined;
      return this.send(run, batch.jobs);
    };
    const batch: Batch = { run, jobs: [], characters: 0, sent: this.turns.take(send) };
    this.gathering = batch;
    return batch;
  }
}
