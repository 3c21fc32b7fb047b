export const FORMATS = ['text', 'mermaid', 'json'] as const;

/** What the command asks of the process that imports the app. */
export interface MapRequest {
  /** As the user wrote it, for messages. */
  readonly file: string;
  /** The file's real, absolute path. */
  readonly path: string;
  readonly exportName: string | undefined;
  readonly format: (typeof FORMATS)[number];
}

export interface DrawnMap {
  readonly map: string;
  readonly warnings: readonly string[];
}

export type MapReply = DrawnMap | { readonly error: string };

/** The app can send messages too, such as the `ready` that a process manager waits for. */
const MARK = 'nest-hooks:reply';

export function markReply(reply: MapReply): object {
  return { ...reply, [MARK]: true };
}

export function isReply(message: unknown): message is MapReply {
  return MARK in Object(message);
}
