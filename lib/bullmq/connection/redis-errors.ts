import { errorMessage, isError } from '../../support/text.js';

export const HASH_TAG_CURE =
  "On Redis Cluster, a queue's keys must share a hash tag. Set `prefix: '{bull}'`.";

const CURES: readonly (readonly [RegExp, string])[] = [
  [/^(WRONGPASS|NOAUTH)\b/, 'Check the `username` and `password` of `connection`.'],
  [/^NOPERM\b/, "Allow it in the Redis user's ACL."],
  [/^CROSSSLOT\b|non local key in a cluster/, HASH_TAG_CURE],
  [/^MOVED\b/, 'The server is part of a cluster. Pass an ioredis `Cluster` as `connection`.'],
];

/** What went wrong, and its cure if one is known. It holds no password and no job. */
export function describeRedisError(error: unknown): string {
  const message = messageOf(rootOf(error));
  const cure = CURES.find(([pattern]) => pattern.test(message))?.[1];
  return `${message.replace(/\.$/, '')}.${cure ? ` ${cure}` : ''}`;
}

/** A stand-in for `cause`. The client's own error carries its command: a password, or a job. */
export function withoutCommand(error: unknown): Error {
  const root = rootOf(error);
  const copy = new Error(messageOf(root));
  const { code } = Object(root) as { code?: unknown };
  return typeof code === 'string' ? Object.assign(copy, { code }) : copy;
}

/** Whether Redis itself has answered with this error. */
export function isReplyError(error: unknown): boolean {
  return isError(error) && (error.name === 'ReplyError' || 'command' in error);
}

/** Whether the Redis user may not run `INFO`, which an ACL with `-@dangerous` forbids. */
export function isInfoDenied(error: unknown): boolean {
  return /^NOPERM\b.*'info'/i.test(errorMessage(error));
}

/** Whether this says only that a connection was lost, and not why. */
export function isConnectionClosed(error: unknown): boolean {
  return errorMessage(error) === 'Connection is closed.';
}

/** A cluster wraps the error of a node, and Node those of a host's several addresses. */
function rootOf(error: unknown): unknown {
  if (!isError(error)) return error;
  const { lastNodeError, errors } = error as { lastNodeError?: unknown; errors?: unknown[] };
  const inner = lastNodeError ?? errors?.[0];
  return inner ? rootOf(inner) : error;
}

/** Redis quotes the arguments of a command that it does not know, be it `AUTH`. */
function messageOf(error: unknown): string {
  return errorMessage(error).replace(/,? with args beginning with.*/s, '');
}
