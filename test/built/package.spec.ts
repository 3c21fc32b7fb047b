import { runNode, serveBlog } from '../support/process';

it('the main entry point loads no optional peer', async () => {
  const script = `require('nest-hooks'); require('nest-hooks/testing'); require('nest-hooks/outbox');
    console.log(Object.keys(require.cache).filter((path) => /node_modules.(bullmq|ioredis|@opentelemetry|@?nestjs-cls)/.test(path)))`;
  expect(await runNode('--no-warnings', '-e', script)).toEqual({ status: 0, output: '[]\n' });
});

it('the testing entry point loads before anything of Nest has', async () => {
  const script = "console.log(typeof require('nest-hooks/testing').TestHookContext)";
  expect(await runNode('--no-warnings', '-e', script)).toEqual({ status: 0, output: 'function\n' });
});

it('a busy chain runs where code generation is forbidden, and its process ends by itself', async () => {
  const script = `
    import 'reflect-metadata';
    import { NestFactory } from '@nestjs/core';
    import { HooksModule, HooksService } from 'nest-hooks';
    const app = await NestFactory.createApplicationContext(HooksModule, { logger: false });
    const hooks = app.get(HooksService);
    class Count { calls = 0 }
    hooks.on(Count, (hook) => void hook.calls++);
    hooks.on(Count, async (hook) => void hook.calls++, { timeout: 600000 });
    const hook = new Count();
    for (let run = 0; run < 100; run++) await hooks.runHook(hook);
    console.log(hook.calls);`;
  const flags = ['--disallow-code-generation-from-strings', '--input-type=module'];
  expect(await runNode(...flags, '-e', script)).toEqual({ status: 0, output: '200\n' });
});

describe('the built sample', () => {
  it('shows in its demo what the actions did', async () => {
    const { status, output } = await runNode('sample/dist/demo.js');
    expect(output).toMatch(/201 .*"slug":"hello-hooks"[^]*disk: 1[^]*422 [^]*409 .*\n.*disk: 1/);
    expect(output.match(/(?<=cache: )\w+/g)).toEqual(['miss', 'hit', 'miss', 'hit']);
    expect(output).toMatch(/"self".*"attachment".*"follow"[^]*reader@example.com","postId":1}]/);
    expect(output).toMatch(/GET \/audit\n.*\[{"hook":"BeforeSaveHook"[^}]*},{[^}]*}]/);
    expect(output).toContain('refused part-one, accepted part-one, accepted part-two');
    expect(output).toMatch(
      /ended by SIGKILL[^]*"postId":3},{"email":"reader@example.com","postId":4}]/,
    );
    expect(status).toBe(0);
  });

  it('serves on loopback until it is told to stop', async () => {
    const { blog, origin } = await serveBlog();
    expect(await (await fetch(`${origin}/posts`)).json()).toEqual([]);
    expect((await blog.kill('SIGTERM')).output).not.toContain('ERROR');
  });
});
