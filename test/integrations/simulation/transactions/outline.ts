// A transaction's plan in one line, for a report.
import type { OwnStep, TransactionPlan } from './plan';

/** The outline of the plan that has the first run which `problem` names. */
export function outlineFor(problem: string, plans: TransactionPlan[]) {
  const name = new RegExp(`${/run-\d+/.exec(problem)?.[0]}\\b`);
  return plans.map(outlineOf).find((outline) => name.test(outline));
}

function outlineOf({ attempts, fails, unitAround }: TransactionPlan): string {
  const outline = `${fails ? 'failing ' : ''}transaction ${attempts.map(listOf).join(' or ')}`;
  return unitAround ? `${outline} in a unit that ${unitAround}` : outline;
}

function listOf(steps: OwnStep[]) {
  return `[${steps.map(textOf).join(', ')}]`;
}

function textOf(step: OwnStep): string {
  if (step.kind === 'independent') return `independent ${outlineOf(step.plan)}`;
  if (step.kind === 'given up') return `given up ${step.run.id}`;
  if (step.kind === 'not awaited') return `${step.isHeld ? 'held' : 'racing'} ${textOf(step.step)}`;
  const name = `${'fails' in step && step.fails ? 'failing ' : ''}${'id' in step ? step.id : step.kind}`;
  return 'steps' in step && step.steps.length > 0 ? `${name} ${listOf(step.steps)}` : name;
}
