import { boot } from '../support/app';

export class Carrier {
  constructor(public value?: unknown) {}
}

/** Gives a function that sends a hook through a job, and gives what the action got. */
export async function courier(hookClass: any = Carrier, options = {}) {
  const { hooks, reported } = await boot([], options);
  let received;
  hooks.on(hookClass, (hook) => void (received = hook), { name: 'job', defer: true });
  return async (hook) => {
    await hooks.runHook(hook);
    await hooks.drain();
    if (reported.length > 0) throw reported.pop().error;
    return received;
  };
}
