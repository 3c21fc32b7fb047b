/** A post on its way to the database. Other modules fill in what the author does not give. */
export interface Draft {
  title: string;
  body: string;
  slug?: string;
  attachmentFile?: string;
}

export interface Post {
  id: number;
  title: string;
  body: string;
  slug: string;
  attachmentFile: string | null;
}

export interface Link {
  rel: string;
  href: string;
}
