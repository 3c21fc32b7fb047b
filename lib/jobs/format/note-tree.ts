import type { Note, Notes } from './payload.js';

/** The notes on a value, arranged as the value is. */
export interface NoteTree {
  note?: Note;
  parts?: Map<string, NoteTree>;
}

export function toNoteTree(notes: Notes | undefined): NoteTree | undefined {
  if (!notes) return undefined;
  if (Array.isArray(notes)) return { note: notes as unknown as Note };
  const root: NoteTree = {};
  for (const [path, note] of Object.entries(notes as Record<string, Note>)) {
    let tree = root;
    for (const key of path.split('.')) {
      tree.parts ??= new Map();
      if (!tree.parts.has(key)) tree.parts.set(key, {});
      tree = tree.parts.get(key)!;
    }
    tree.note = note;
  }
  return root;
}
