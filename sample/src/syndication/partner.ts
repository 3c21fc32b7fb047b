import { Injectable } from '@nestjs/common';

/** Stands in for the API of a site that carries the blog's posts. */
@Injectable()
export class Partner {
  /** What it has accepted and refused, in order. */
  readonly log: string[] = [];
  /** How many of the next calls fail. */
  failures = 0;

  async announce(slug: string): Promise<void> {
    const isDown = this.failures > 0;
    this.log.push(`${isDown ? 'refused' : 'accepted'} ${slug}`);
    if (!isDown) return;
    this.failures--;
    throw new Error('The partner is down.');
  }
}
