/** A post on its way to the database. Other modules fill in what the author does not give. */
export interface Draft {
  title: string;
  body: string;
  slug?: string;
  attachmentFile?: string;
}

export class Post {
  id!: number;
  title!: string;
  body!: string;
  slug!: string;
  attachmentFile!: string | null;

  get words(): string[] {
    return `${this.title} ${this.body}`.toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? [];
  }
}

export interface Link {
  rel: string;
  href: string;
}
