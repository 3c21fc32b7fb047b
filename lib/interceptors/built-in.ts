import type { IHookInterceptor, Interceptor } from '../registry/interceptor.js';
import { SlowActionInterceptor } from './slow-action.interceptor.js';
import { TraceInterceptor } from './trace.interceptor.js';

/** The interceptors that the options ask for, outermost first. With none asked for, there are none. */
export function builtInInterceptors(
  { trace, warnAfter }: { trace?: boolean; warnAfter?: number },
  logger: Record<'log' | 'warn', (message: string) => void>,
): Interceptor[] {
  const interceptors: Interceptor[] = [];
  const add = (name: string, instance: IHookInterceptor): void => {
    interceptors.push({ name, hooks: [], instance });
  };
  if (trace) add('trace', new TraceInterceptor((message) => logger.log(message)));
  if (warnAfter !== undefined) {
    add('warnAfter', new SlowActionInterceptor(warnAfter, (message) => logger.warn(message)));
  }
  return interceptors;
}
