// What the database kept, and only that, has its after-commit actions. All else has its rollbacks.
import type { History, OwnRun, Run } from '../history';

export function* problemsOfOwnRuns(history: History) {
  for (const run of history.runs.values()) {
    if (!run.own) continue;
    const isSaved = history.orders.has(run.step.id);
    const problem = problemOfSave(run.own, isSaved) ?? problemOfCallbacks(run, isSaved, history);
    if (problem) yield `${run.step.id} (${run.own.fate}) ${problem}.`;
  }
}

function problemOfSave({ fate, mayCommitAlone }: OwnRun, isSaved: boolean) {
  if (fate === 'kept' && !isSaved) return 'is not saved, though its transaction resolved';
  const isGone = fate === 'undone' || fate === 'gone unseen';
  return isGone && isSaved && !mayCommitAlone ? 'is saved, though it was rolled back' : undefined;
}

function problemOfCallbacks({ own, life, beganAt }: Run, isSaved: boolean, history: History) {
  const { fate, hasBegun, rollbacks, afterCommits, isToldLate } = own!;
  if (rollbacks + afterCommits > 1) {
    return `had ${rollbacks} rollbacks and ${afterCommits} after-commit calls`;
  }
  const isKept = fate === 'kept' || (fate === 'in doubt' && isSaved);
  // The library cannot see a savepoint in raw SQL.
  if (!isKept && fate !== 'gone unseen' && afterCommits > 0) return 'had its after-commit action';
  if (life.diedAt || !hasBegun || fate === 'gone unseen') return undefined;
  if (!isKept) return rollbacks === 0 ? 'had no rollback' : undefined;
  if (isToldLate && afterCommits > 0) return 'had its after-commit action after the call resolved';
  const mayHaveLostAnswer = fate === 'in doubt' && history.disturbancesOf(life, beganAt).length > 0;
  return afterCommits === 0 && !mayHaveLostAnswer ? 'had no after-commit action' : undefined;
}
