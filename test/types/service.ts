// Compiled, never run. A line under `@ts-expect-error` must fail to compile.
import { of } from 'rxjs';
import { CollectHook, HooksModule, type HooksService } from 'nest-hooks';

type Same<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function typeOf<Actual>(value: Actual): {
  is<Expected>(proof: Same<Actual, Expected>): void;
};

class SaveHook {
  title = '';
}
class MenuHook extends CollectHook<string> {}

export async function use(hooks: HooksService) {
  const hook = new SaveHook();
  typeOf(await hooks.runHook(hook)).is<SaveHook>(true);
  typeOf(hooks.runHookSync(hook)).is<SaveHook>(true);
  typeOf((await hooks.runWithReport(hook)).value).is<SaveHook>(true);
  typeOf(await hooks.runAround(hook, async ({ title }) => title)).is<string>(true);
  typeOf(await hooks.runAround(hook, () => of(1))).is<number>(true);
  typeOf((await hooks.collect(new MenuHook())).results[0].value).is<string>(true);
  typeOf((await hooks.collect(hook)).results[0].value).is<unknown>(true);
  hooks.on(SaveHook, (given) => typeOf(given).is<SaveHook>(true), { when: ({ title }) => title });

  // @ts-expect-error: a hook is an object
  await hooks.runHook('save');
  // @ts-expect-error: only `collect` runs actions side by side
  await hooks.runHook(hook, { concurrency: 2 });
  // @ts-expect-error: the parameter does not fit the hook
  hooks.on(SaveHook, (given: MenuHook) => given);
  // @ts-expect-error: it contributes the wrong type
  hooks.on(MenuHook, () => 1);
  // @ts-expect-error: the factory gives the options
  HooksModule.forRootAsync({ useFactory: () => ({ trace: 'yes' }) });
}
