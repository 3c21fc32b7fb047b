import type { Note, Notes } from './payload.js';

/** The notes on a value, arranged as the value is. */
export interface NoteTree {
  note?: Note;
  parts?: Map<string, NoteTree>;
}

/** Leaves out a note whose path leads nowhere in `json`, so the tree is never larger than `json`. */
export function toNoteTree(notes: Notes | undefined, json: unknown): NoteTree | undefined {
  if (!notes) return undefined;
  if (typeof notes !== 'object') throw new TypeError('The notes are not an object');
  if (Array.isArray(notes)) return { note: notes as unknown as Note };
  const root: NoteTree = {};
  for (const path of Object.keys(notes)) {
    const tree = branchAt(path, root, json);
    if (tree) tree.note = (notes as Record<string, Note>)[path];
  }
  return root;
}

function branchAt(path: string, root: NoteTree, json: unknown): NoteTree | undefined {
  let tree = root;
  let value = json;
  for (const key of path.split('.')) {
    if (typeof value !== 'object' || value === null || !Object.hasOwn(value, key)) return undefined;
    value = (value as Record<string, unknown>)[key];
    tree.parts ??= new Map();
    let part = tree.parts.get(key);
    if (!part) {
      part = {};
      tree.parts.set(key, part);
    }
    tree = part;
  }
  return tree;
}
