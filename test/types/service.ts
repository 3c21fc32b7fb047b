// Compiled, never run. A line under `@ts-expect-error` must fail to compile.
import { of, Subject, type Observable } from 'rxjs';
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

/** What a unit or an operation gives is what its promise or its Observable ends with. */
export async function settle(hooks: HooksService, mixed: Promise<Observable<number> | string>) {
  typeOf(await hooks.unitOfWork(() => 1)).is<number>(true);
  typeOf(await hooks.unitOfWork(async () => {})).is<void>(true);
  typeOf(await hooks.unitOfWork(async () => of(1))).is<number>(true);
  typeOf(await hooks.unitOfWork(() => new Subject<Date>())).is<Date>(true);
  typeOf(await hooks.unitOfWork(() => of<unknown>(1))).is<unknown>(true);
  typeOf(await hooks.unitOfWork(() => of<any>(1))).is<any>(true);
  typeOf(await hooks.unitOfWork(() => mixed)).is<number | string>(true);
  typeOf(await hooks.unitOfWork((): unknown => 1)).is<unknown>(true);
  typeOf(await hooks.unitOfWork((): any => 1)).is<any>(true);
  typeOf(await hooks.unitOfWork(async (): Promise<Date | null> => null)).is<Date | null>(true);
  typeOf(await hooks.unitOfWork<Promise<number>>(async () => 1)).is<number>(true);
  typeOf(hooks.unitOfWork((): never => process.exit())).is<Promise<never>>(true);

  const inferred = <T>(work: () => Promise<T>) => hooks.unitOfWork(work);
  typeOf(await inferred(async () => of(1))).is<number>(true);
}
