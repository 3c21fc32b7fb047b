import { quoted } from '../../support/text.js';
import type { ByteBudget } from './byte-budget.js';
import { ROOT_PATH, unescapeKey, type Kind, type Note, type Notes } from './payload.js';

/** An escaped key, an index, or a place in a `Map` or a `Set`, which messages show in other words. */
export type Segment = string | number | { readonly label: string; toString(): string };

/**
 * Where a value stands in the payload. It links to its parent and holds no path as text, since
 * every value under a long key would then repeat that key.
 */
export interface Place {
  /** `undefined` for the root. */
  readonly parent: Place | undefined;
  readonly segment: Segment;
}

const MAX_SHOWN_KEY = 100;

const bareNotes = new Map<string, Note>();

const ROOT: Place = { parent: undefined, segment: ROOT_PATH };

export function entrySegment(part: 'item' | 'key' | 'value', index: number): Segment {
  const stored = part === 'item' ? `${index}` : `${index}.${part === 'key' ? 0 : 1}`;
  return { label: `<${part} ${index}>`, toString: () => stored };
}

/** The dotted path that leads from `start` down to `place`. With no `start`, it begins with `$`. */
export function pathOf(place: Place, start?: Place): string {
  let path = String(place.segment);
  for (let above = place.parent; above && above !== start; above = above.parent) {
    path = `${String(above.segment)}.${path}`;
  }
  return path;
}

/** Where a walk through a value has got to, and the notes that it has made on the way. */
export class WalkPosition {
  /** The objects that the walk is inside, outermost first. */
  readonly ancestors: object[] = [];
  place = ROOT;
  notes: Notes | undefined = undefined;
  /** The place of the value whose notes are being made. Their paths start there. */
  private notesStart = ROOT;

  constructor(
    private readonly rootName: string,
    private readonly budget: ByteBudget,
  ) {}

  enter(segment: Segment): void {
    this.place = { parent: this.place, segment };
  }

  leave(): void {
    this.place = this.place.parent!;
  }

  /** The current place, as a message shows it. */
  get label(): string {
    return this.labelOf(this.place);
  }

  labelOf(place: Place): string {
    let label = '';
    for (let current = place; current.parent; current = current.parent) {
      label = segmentLabel(current.segment) + label;
    }
    return quoted(this.rootName + label);
  }

  /** Notes the kind of the value here, and gives `json` back. */
  note<T>(kind: Kind, json: T, inner?: Notes): T {
    const note: Note = inner ? [kind, inner] : bareNote(kind);
    const kindLength = typeof kind === 'string' ? kind.length : kind[0].length + kind[1].length;
    this.budget.spend(kindLength + '[""]'.length);
    if (this.place === this.notesStart) {
      this.notes = note;
    } else {
      const path = pathOf(this.place, this.notesStart);
      this.budget.spend(path.length + '"":,'.length);
      this.notes ??= {};
      (this.notes as Record<string, Note>)[path] = note;
    }
    return json;
  }

  /** Like `note`, for a value whose parts have notes of their own. */
  noteAround(kind: Kind, write: () => unknown): unknown {
    const { notes, notesStart } = this;
    this.notes = undefined;
    this.notesStart = this.place;
    const json = write();
    const inner = this.notes;
    this.notes = notes;
    this.notesStart = notesStart;
    return this.note(kind, json, inner);
  }
}

/** A key as a message shows it. */
export function shortKey(key: string | symbol): string {
  const text = String(key);
  return text.length > MAX_SHOWN_KEY ? `${text.slice(0, MAX_SHOWN_KEY - 1)}…` : text;
}

/** A payload may have thousands of notes such as `['Date']`, so they share one array. */
function bareNote(kind: Kind): Note {
  if (typeof kind !== 'string') return [kind];
  let note = bareNotes.get(kind);
  if (!note) {
    note = [kind];
    bareNotes.set(kind, note);
  }
  return note;
}

function segmentLabel(segment: Segment): string {
  if (typeof segment === 'string') return `.${unescapeKey(shortKey(segment))}`;
  return typeof segment === 'number' ? `[${segment}]` : segment.label;
}
