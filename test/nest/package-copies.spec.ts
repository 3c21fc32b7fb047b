import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { LazyModuleLoader } from '@nestjs/core';
import { HooksModule } from 'nest-hooks';
import { action, boot, compile, logOf, logs, moduleOf, Ping } from '../support/app';
import { ROOT } from '../support/process';

// Inside the project, so that the copy finds the same Nest.
const COPY = join(ROOT, `.cache/package-copy-${process.pid}`);
let copy: typeof import('nest-hooks');

beforeAll(() => {
  cpSync(join(ROOT, 'lib'), COPY, { recursive: true });
  copy = require(join(COPY, 'index.ts'));
});
afterAll(() => rmSync(COPY, { recursive: true }));

const warningOf = (list: string) =>
  expect.stringMatching(new RegExp(`^This app has 2 copies.*: ${list}\\. .*\`peerDependencies\``));

describe('a second copy of the package', () => {
  it.each([
    ['bare', () => copy.HooksModule],
    ['with `forRoot`', () => copy.HooksModule.forRoot()],
  ])('whose module is imported %s is warned of once, and both copies run', async (_, theirs) => {
    const imports = [
      moduleOf('CoreModule', { imports: [HooksModule.forRoot()] }),
      moduleOf('PostsModule', { imports: [HooksModule], providers: [action('slug')] }),
      moduleOf('UnrelatedModule', {}),
      { module: moduleOf('PluginModule', {}), imports: [theirs()] },
    ];
    const { app, hooks } = await compile({ imports });
    await app.init();
    expect(logs.warn).toEqual([
      warningOf('copy 1 from `CoreModule`, `PostsModule`; copy 2 from `PluginModule`'),
    ]);
    expect(await logOf(hooks)).toEqual(['slug']);
    expect(await logOf(app.get(copy.HooksService))).toEqual(['slug']);
  });

  it('is warned of in each app that has it', async () => {
    const Plugin = moduleOf('PluginModule', { imports: [copy.HooksModule] });
    await boot([], {}, [Plugin]);
    await boot([], {}, [Plugin]);
    expect(logs.warn).toHaveLength(2);
  });

  it.each([
    ['run', logOf],
    ['unit of work', (hooks) => hooks.unitOfWork(() => {})],
  ])('that a lazy module brings is warned of by the next %s', async (_, use) => {
    const { app, hooks } = await boot();
    const Plugin = moduleOf('PluginModule', { imports: [copy.HooksModule] });
    await app.get(LazyModuleLoader).load(() => Plugin);
    await use(hooks);
    expect(logs.warn).toEqual([
      warningOf('copy 1 from `RootTestModule`; copy 2 from `PluginModule`'),
    ]);
  });

  it('that only declares actions works, in silence', async () => {
    @copy.HookAction(Ping)
    class Theirs {
      handle({ log }: Ping) {
        log.push('theirs');
      }
    }
    expect(await logOf((await boot([Theirs])).hooks)).toEqual(['theirs']);
    expect(logs.warn).toEqual([]);
  });
});

it("an app's own module of the same name is no copy", async () => {
  await boot([], {}, [moduleOf('HooksCoreModule', { imports: [HooksModule] })]);
  expect(logs.warn).toEqual([]);
});
