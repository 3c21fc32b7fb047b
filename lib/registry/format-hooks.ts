import type { ActionDescription, HookDescription } from './describe.js';
import { invalidOption } from '../support/check-options.js';
import { kindOf, printable } from '../support/text.js';
import { drawTree } from '../support/tree.js';

/** Draws what `HooksService.describe()` gives, as a text tree or as a Mermaid flowchart. */
export function formatHooks(
  hooks: readonly HookDescription[],
  format: 'text' | 'mermaid' = 'text',
): string {
  const owner = '`formatHooks()`';
  if (!Array.isArray(hooks)) {
    throw invalidOption(owner, `pass the result of \`describe()\`, not ${kindOf(hooks)}.`);
  }
  if (format === 'text') return hooks.map(asText).join('\n');
  if (format === 'mermaid') return ['flowchart LR', ...hooks.flatMap(asMermaid)].join('\n');
  throw invalidOption(owner, "the format must be 'text' or 'mermaid'.");
}

function asText({ hook, actions }: HookDescription): string {
  const children = actions.map((action) => {
    const notes = notesOn(action);
    const details = notes.length > 0 ? ` [${notes.join(', ')}]` : '';
    return { label: printable(`${action.name} (${originOf(action)})${details}`) };
  });
  const label = printable(titleOf(hook)) + (actions.length > 0 ? '' : ' (no actions)');
  return drawTree({ label, children }).join('\n');
}

/** A row for each hook, with its actions from left to right. Names go in labels, never in ids. */
function asMermaid({ hook, actions }: HookDescription, row: number): string[] {
  let previous = `h${row}`;
  const lines = [`  ${previous}(["${escapeLabel(titleOf(hook))}"])`];
  actions.forEach((action, column) => {
    const id = `h${row}a${column}`;
    const label = [action.name, originOf(action), notesOn(action).join(', ')].filter(Boolean);
    // The next action does not wait for one that runs later, so that one branches off the row.
    const runsLater = action.options.defer || action.options.afterCommit;
    const arrow = runsLater ? '-.->' : '-->';
    lines.push(`  ${previous} ${arrow} ${id}["${label.map(escapeLabel).join('<br>')}"]`);
    if (!runsLater) previous = id;
  });
  return lines;
}

/** Mermaid reads `#35;` as a character, and most punctuation as markup of one kind or another. */
function escapeLabel(text: string): string {
  return printable(text).replace(/[^\p{L}\p{N} .,()-]/gu, (mark) => `#${mark.codePointAt(0)};`);
}

function titleOf(hook: string): string {
  return hook === '*' ? 'any other hook' : hook;
}

function originOf({ module }: ActionDescription): string {
  return module ?? 'added at run time';
}

function notesOn({ scope, catchAll, options, unmatched }: ActionDescription): string[] {
  const { priority, before = [], after = [], timeout, retry, delay, debounce } = options;
  const target = (name: string): string => (unmatched.includes(name) ? `${name} (absent)` : name);
  return [
    catchAll && 'catch-all',
    scope !== 'singleton' && `${scope}-scoped`,
    priority && `priority ${priority}`,
    ...before.map((name) => `before ${target(name)}`),
    ...after.map((name) => `after ${target(name)}`),
    options.when && 'conditional',
    options.once && 'once',
    timeout && `timeout ${timeout} ms`,
    retry && `${retry.attempts} attempts`,
    options.continueOnError && 'continues on error',
    options.afterCommit && 'after commit',
    options.defer && 'deferred',
    delay && (delay === true ? 'delayed' : `delay ${delay} ms`),
    debounce && (debounce.wait ? `debounce ${debounce.wait} ms` : 'debounced'),
    options.ordered && 'ordered',
    options.ordered?.skipFailed && 'skips failed jobs',
    options.transactional && 'transactional',
    options.queue && `queue ${options.queue}`,
  ].filter((note) => typeof note === 'string');
}
