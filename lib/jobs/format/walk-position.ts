import { quoted } from '../../support/text.js';
import { ROOT_PATH, unescapeKey, type Kind, type Note, type Notes } from './payload.js';

/** An escaped key, an index, or a place in a `Map` or a `Set`, which messages show in other words. */
export type Segment = string | number | { readonly label: string; toString(): string };

export function entrySegment(part: 'item' | 'key' | 'value', index: number): Segment {
  const stored = part === 'item' ? `${index}` : `${index}.${part === 'key' ? 0 : 1}`;
  return { label: `<${part} ${index}>`, toString: () => stored };
}

/** Where a walk through a value has got to, and the notes that it has made on the way. */
export class WalkPosition {
  /** The objects that the walk is inside, outermost first. */
  readonly ancestors: object[] = [];
  notes: Notes | undefined = undefined;
  private readonly segments: Segment[] = [];
  /** How many of the segments lead to the value whose notes are being made. */
  private base = 0;

  constructor(private readonly rootName: string) {}

  enter(segment: Segment): void {
    this.segments.push(segment);
  }

  leave(): void {
    this.segments.pop();
  }

  /** As a reference stores it. */
  get path(): string {
    return [ROOT_PATH, ...this.segments].join('.');
  }

  /** As a message shows it. */
  get label(): string {
    const parts = this.segments.map((segment) => {
      if (typeof segment === 'string') return `.${unescapeKey(segment)}`;
      return typeof segment === 'number' ? `[${segment}]` : segment.label;
    });
    return quoted(this.rootName + parts.join(''));
  }

  /** Notes the kind of the value here, and gives `json` back. */
  note<T>(kind: Kind, json: T, inner?: Notes): T {
    const note: Note = inner ? [kind, inner] : [kind];
    const { segments, base } = this;
    if (segments.length === base) {
      this.notes = note;
    } else {
      this.notes ??= {};
      (this.notes as Record<string, Note>)[segments.slice(base).join('.')] = note;
    }
    return json;
  }

  /** Like `note`, for a value whose parts have notes of their own. */
  noteAround(kind: Kind, write: () => unknown): unknown {
    const { notes, base } = this;
    this.notes = undefined;
    this.base = this.segments.length;
    const json = write();
    const inner = this.notes;
    this.notes = notes;
    this.base = base;
    return this.note(kind, json, inner);
  }
}
