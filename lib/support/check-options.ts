import { HooksError } from './errors.js';
import { quoted, kindOf } from './text.js';
import { LONGEST_TIMER } from './timers.js';

/** What one option may be. */
export interface Rule {
  readonly expected: string;
  readonly accepts: (value: unknown) => boolean;
  readonly required?: boolean;
  /** The rules for the option's own options. */
  readonly nested?: Readonly<Record<string, Rule>>;
}

export type Rules<Options> = { readonly [Name in keyof Options]-?: Rule };

export function rule(expected: string, accepts: (value: unknown) => boolean): Rule {
  return { expected, accepts };
}

export function numberRule(expected: string, accepts: (value: number) => boolean): Rule {
  return rule(expected, (value) => typeof value === 'number' && accepts(value));
}

export function required(optional: Rule): Rule {
  return { ...optional, required: true };
}

export function nested<Options>(rules: Rules<Options>): Rule {
  return {
    ...anObject,
    expected: `an object such as { ${Object.keys(rules).join(', ')} }`,
    nested: rules,
  };
}

export const aBoolean = rule('true or false', (value) => typeof value === 'boolean');
export const aFunction = rule('a function', (value) => typeof value === 'function');
export const aName = rule('a non-empty string', (value) => typeof value === 'string' && !!value);
export const anObject = rule(
  'an object',
  (value) => typeof value === 'object' && value !== null && !Array.isArray(value),
);
export const aCount = numberRule(
  'a whole number, 1 or more',
  (value) => Number.isSafeInteger(value) && value >= 1,
);
export const aLimit = rule(
  'a whole number, 1 or more, or Infinity',
  (value) => value === Infinity || aCount.accepts(value),
);
export const aDelay = numberRule(
  `milliseconds, from 0 to ${LONGEST_TIMER}`,
  (value) => value >= 0 && value <= LONGEST_TIMER,
);

const TEN_YEARS = 10 * 366 * 24 * 60 * 60 * 1000;

/** One below 0 is a time that has passed, so the job is due at once. */
export const aJobDelay = numberRule(
  'milliseconds from now, up to ten years',
  (value) => Number.isFinite(value) && value <= TEN_YEARS,
);

/** An error about the options given to `owner`. */
export function invalidOption(owner: string, problem: string): HooksError {
  return new HooksError('HOOKS_INVALID_OPTION', `${owner}: ${problem}`);
}

/** Says what is wrong with a set of options, if anything. An `undefined` option counts as absent. */
export function findProblem(
  options: unknown,
  rules: Readonly<Record<string, Rule>>,
  prefix = '',
): string | undefined {
  if (!anObject.accepts(options)) return `the options must be an object, not ${kindOf(options)}.`;
  const given = options as Record<string, unknown>;

  for (const name of Object.keys(given)) {
    if (Object.hasOwn(rules, name)) continue;
    const known = Object.keys(rules).map(quoted).join(', ');
    return `there is no option ${quoted(prefix + name)}. The options are ${known}.`;
  }
  for (const name in rules) {
    const value = given[name];
    const check = rules[name];
    if (value === undefined && !check.required) continue;
    if (!check.accepts(value)) {
      return `${quoted(prefix + name)} must be ${check.expected}, not ${shown(value)}.`;
    }
    const problem = check.nested && findProblem(value, check.nested, `${prefix}${name}.`);
    if (problem) return problem;
  }
  return undefined;
}

function shown(value: unknown): string {
  if (typeof value === 'number') return String(value);
  return value === '' ? "''" : kindOf(value);
}

/** Refuses unknown and out-of-range options, by name. */
export function checkOptions<Options>(
  owner: string,
  options: unknown,
  rules: Rules<Options>,
): asserts options is Options {
  const problem = findProblem(options, rules);
  if (problem) throw invalidOption(owner, problem);
}
