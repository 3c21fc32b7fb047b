import type { OrderKeys } from '../../table/order-keys.js';
import { Alarm } from '../alarm.js';

/** More would take the room of other keys, which can run side by side. */
const LONGEST_LINE = 15;
/** No queue counts the bytes of a follower. */
const LARGEST_JOB = 16 * 1024;

/** A row, and the claim that has it. */
interface Held {
  readonly id: string;
  readonly owner: string;
}

/** A row that was claimed ahead, behind another of its key. One of its methods is called, once. */
export interface Follower extends Held {
  readonly seq: number;
  readonly bytes: number;
  /** On the clock of `performance.now()`, and well before its lease ends. */
  readonly startBy: number;
  start(): void;
  block(): void;
}

interface Line {
  leader: Held;
  /** Never empty. */
  readonly followers: Follower[];
}

/**
 * Keeps the next rows of a key in hand while its jobs are quick. That spares each of them being
 * blocked, unblocked and claimed again.
 *
 * A line begins with an admitted row, and from then on always has a row under a lease. So no claim
 * is admitted to its key meanwhile, and a follower may start once the table shows it first.
 */
export class Followers {
  private readonly lines = new Map<string, Line>();
  private readonly alarm = new Alarm(() => this.endOverdueLines());
  private isClosed = false;

  constructor(private readonly table: OrderKeys) {}

  has(key: string): boolean {
    return this.lines.has(key);
  }

  /** Says whether it takes the row. `admitted` is the row of that key which the same claim may start. */
  add(key: string, follower: Follower, admitted: Held | undefined): boolean {
    if (this.isClosed || follower.bytes > LARGEST_JOB) return false;
    const line = this.lines.get(key);
    if (line) {
      if (!mayJoin(line, follower)) return false;
      line.followers.push(follower);
      return true;
    }
    if (!admitted) return false;
    this.lines.set(key, { leader: admitted, followers: [follower] });
    this.alarm.ringWithin(follower.startBy - performance.now());
    return true;
  }

  /** Starts the follower that is now the first row of its key. If another row is, the line ends. */
  async moveUp(keys: readonly string[]): Promise<void> {
    const firstRows = await this.table.firstRows(keys);
    for (const key of keys) {
      const line = this.lines.get(key);
      const first = firstRows.get(key);
      const isFirst = ({ id, owner }: Held): boolean => first?.id === id && first.owner === owner;
      if (!line || isFirst(line.leader)) continue;
      if (isFirst(line.followers[0])) this.startNext(key, line);
      else this.end(key, line);
    }
  }

  /** Gives all the rows back, and takes no more. */
  close(): void {
    this.isClosed = true;
    this.alarm.stop();
    for (const [key, line] of this.lines) this.end(key, line);
  }

  private startNext(key: string, line: Line): void {
    const next = line.followers.shift()!;
    line.leader = next;
    if (line.followers.length === 0) this.lines.delete(key);
    next.start();
  }

  private end(key: string, { followers }: Line): void {
    this.lines.delete(key);
    for (const follower of followers) follower.block();
  }

  private endOverdueLines(): void {
    for (const [key, line] of this.lines) {
      const timeLeft = line.followers[0].startBy - performance.now();
      if (timeLeft > 0) this.alarm.ringWithin(timeLeft);
      else this.end(key, line);
    }
  }
}

function mayJoin({ followers }: Line, { seq }: Follower): boolean {
  const last = followers.at(-1)!;
  return followers.length < LONGEST_LINE && seq > last.seq && last.startBy > performance.now();
}
