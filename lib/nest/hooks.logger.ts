import { Logger } from '@nestjs/common';
import type { HooksModuleOptions } from './hooks.options.js';
import { Snooze } from '../jobs/snooze.js';
import { errorChain } from '../support/driver-errors.js';
import { JobAbortedError, type ErrorReporter } from '../support/errors.js';
import { branch, ignore, settle } from '../support/eventual.js';
import { quoted, errorMessage, errorType, isError, printable } from '../support/text.js';

/** All that the library writes to Nest's `Logger`. Users' text stays on its own line. */
export class HooksLogger {
  private readonly logger = new Logger('Hooks');
  private readonly logged = new Set<string>();

  log(message: string): void {
    this.logger.log(message);
  }

  warn(message: string): void {
    this.logger.warn(message);
  }

  /** For problems of the set-up, which every scan and every `on` would repeat. */
  once(level: 'warn' | 'error', message: string): void {
    if (!this.logged.has(message)) this.logger[level](message);
    this.logged.add(message);
  }

  /** The error itself is not passed on: a logger would print its fields, which may hold a hook. */
  error(context: string, error: unknown): void {
    const causes = [...new Set(causesOf(error))].join(', ');
    const origin = causes ? ` (from ${causes})` : '';
    const message = `${context}: ${printable(errorMessage(error) + origin)}`;
    const stack = isError(error) ? stackOf(error) : undefined;
    if (stack) this.logger.error(message, stack);
    else this.logger.error(message);
  }

  /** Sends errors to `onError`, or to the log if there is none or it fails. */
  reporter(onError: HooksModuleOptions['onError']): ErrorReporter {
    return (error, info) => {
      // A job that was aborted or has timed out may still throw one. It is late, but no failure.
      if (error instanceof Snooze && info.jobId !== undefined) return;
      const job = info.jobId === undefined ? '' : ` (job ${printable(info.jobId)})`;
      const log = (): void =>
        error instanceof JobAbortedError
          ? this.logger[error.isLost ? 'error' : 'warn'](error.message + job)
          : this.error(`${quoted(info.action)} failed on ${quoted(info.hookName)}${job}`, error);
      const report = onError ? () => settle(onError(error, info)) : log;
      void branch(report, ignore, (fault) => {
        try {
          log();
          this.error('`onError` failed', fault);
        } catch {
          // The logger is broken as well, and that must not change the outcome of a run.
        }
      });
    };
  }
}

/** By class and `code` only: the message of a parser's error, say, may quote a hook's contents. */
function causesOf(error: unknown): string[] {
  if (!isError(error)) return [];
  const [, ...causes] = errorChain(error).filter(isError);
  return causes.map((cause) => {
    const { code } = cause as { code?: unknown };
    return errorType(cause) + (typeof code === 'string' ? ` ${code}` : '');
  });
}

function stackOf({ name, message, stack }: Error): string | undefined {
  const frames = String(stack)
    .replace(message, '')
    .split('\n')
    .filter((line) => /^\s+at /.test(line));
  return frames.length > 0 ? [String(name), ...frames].map(printable).join('\n') : undefined;
}
