import type { Payload } from './payload.js';

/** A payload, and the lowest version of the job format that can hold it. */
export class WrittenPayload {
  private json: string | undefined = undefined;

  constructor(
    readonly version: 1 | 2,
    readonly payload: Payload,
    /** Its JSON is no larger than this, which is known without making that. */
    readonly mostBytes: number,
  ) {}

  get text(): string {
    return (this.json ??= JSON.stringify(this.payload));
  }

  get bytes(): number {
    return Buffer.byteLength(this.text);
  }
}
