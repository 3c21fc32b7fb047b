import { HooksError } from '../support/errors.js';
import { MultiMap } from '../support/multi-map.js';
import { quoted } from '../support/text.js';
import { toRefs, type Action, type ActionRef } from './action.js';
import { MinHeap } from './min-heap.js';

/** Puts the actions of one hook, given in registration order, in the order that they run in. */
export function orderActions(hookName: string, registered: readonly Action[]): Action[] {
  const ranked = registered.toSorted(byRank);
  const followers = followersOf(ranked);
  const waitingFor = ranked.map(() => 0);
  for (const follower of followers.flat()) waitingFor[follower]++;

  // Of the actions whose constraints are met, the best ranked goes next.
  const ready = new MinHeap();
  waitingFor.forEach((count, rank) => {
    if (count === 0) ready.push(rank);
  });
  const ordered: Action[] = [];
  for (let rank = ready.pop(); rank !== undefined; rank = ready.pop()) {
    ordered.push(ranked[rank]);
    for (const follower of followers[rank]) {
      waitingFor[follower]--;
      if (waitingFor[follower] === 0) ready.push(follower);
    }
  }
  if (ordered.length === ranked.length) return ordered;

  const cycle = findCycle(followers, waitingFor).map((rank) => quoted(ranked[rank].name));
  throw new HooksError(
    'HOOKS_ORDER_CYCLE',
    `The actions of ${quoted(hookName)} have no possible order, since each of these must run ` +
      `before the next: ${cycle.join(' → ')}. Remove one \`before\` or \`after\`.`,
  );
}

function byRank(a: Action, b: Action): number {
  const isCatchAll = (action: Action): number => Number(action.hooks.length === 0);
  return (b.options.priority ?? 0) - (a.options.priority ?? 0) || isCatchAll(a) - isCatchAll(b);
}

/** For each action, the ranks of those that must wait for it. */
function followersOf(ranked: readonly Action[]): number[][] {
  const ranksByRef = new MultiMap<ActionRef, number>();
  ranked.forEach((action, rank) => action.refs.forEach((ref) => ranksByRef.add(ref, rank)));

  const followers = ranked.map((): number[] => []);
  ranked.forEach(({ options }, rank) => {
    // An action that names its own class means the other actions of that class.
    const others = (refs: ActionRef | readonly ActionRef[] | undefined): number[] =>
      toRefs(refs).flatMap((ref) => [...ranksByRef.get(ref)].filter((other) => other !== rank));
    for (const other of others(options.before)) followers[rank].push(other);
    for (const other of others(options.after)) followers[other].push(rank);
  });
  return followers;
}

/** Every stuck action waits for another stuck one, so a walk backwards has to come round. */
function findCycle(followers: readonly number[][], waitingFor: readonly number[]): number[] {
  const awaited = new Map<number, number>();
  followers.forEach((ranks, rank) => {
    if (waitingFor[rank] === 0) return;
    for (const follower of ranks) awaited.set(follower, rank);
  });

  const visited = new Set<number>();
  let rank = waitingFor.findIndex((count) => count > 0);
  while (!visited.has(rank)) {
    visited.add(rank);
    rank = awaited.get(rank)!;
  }
  const walk = [...visited];
  return [rank, ...walk.slice(walk.indexOf(rank)).toReversed()];
}
