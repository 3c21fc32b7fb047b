import type { Job } from './format/job.js';
import type { WrittenPayload } from './format/written-payload.js';
import { newJobId } from './job-id.js';
import type { QueuedJob } from './job-queue.js';

/** When a job runs, and beside which others. */
export type Scheduling = Pick<
  QueuedJob,
  'queue' | 'attempts' | 'delay' | 'debounce' | 'ordered' | 'transactional'
>;

/** A job that a run has just made. BullMQ takes its `data`, so its `text` is made only on demand. */
export class NewJob implements QueuedJob {
  readonly id = newJobId();
  readonly action: string;
  readonly hookName: string;
  readonly queue: string;
  readonly attempts: QueuedJob['attempts'];
  readonly delay: QueuedJob['delay'];
  readonly dueAt: QueuedJob['dueAt'];
  readonly debounce: QueuedJob['debounce'];
  readonly ordered: QueuedJob['ordered'];
  readonly transactional: QueuedJob['transactional'];
  readonly #payload: WrittenPayload;
  readonly #context: WrittenPayload | undefined;

  constructor(
    readonly data: Job,
    payload: WrittenPayload,
    context: WrittenPayload | undefined,
    scheduling: Scheduling,
  ) {
    this.action = data.action;
    this.hookName = data.hook;
    this.queue = scheduling.queue;
    this.attempts = scheduling.attempts;
    this.delay = scheduling.delay;
    this.dueAt = scheduling.delay && Date.now() + scheduling.delay;
    this.debounce = scheduling.debounce;
    this.ordered = scheduling.ordered;
    this.transactional = scheduling.transactional;
    this.#payload = payload;
    this.#context = context;
  }

  /** Put together from its parts, so that the hook is turned into text once for all the actions. */
  get text(): string {
    const { version, action, hook, trace } = this.data;
    const openHead = JSON.stringify({ version, action, hook }).slice(0, -1);
    const contextText = this.#context ? `,"context":${this.#context.text}` : '';
    const traceText = trace ? `,"trace":${JSON.stringify(trace)}` : '';
    return `${openHead},"payload":${this.#payload.text}${contextText}${traceText}}`;
  }
}
