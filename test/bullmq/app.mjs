// An app that a test drives by signals: SIGUSR2 hands off a job, and SIGTERM closes the app.
import 'reflect-metadata';
import { inspect } from 'node:util';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HookAction, HooksService } from 'nest-hooks';
import { HooksBullMqModule } from 'nest-hooks/bullmq';

class Ping {
  contents = 'private-contents';

  constructor(id) {
    this.id = id;
  }
}

class Work {
  handle({ id }) {
    console.log(`ran ${id}`);
  }
}
HookAction(Ping, { name: 'work', defer: true })(Work);

const logger = {
  log: (message, context) => context === 'Hooks' && console.log(`log: ${message}`),
  warn: (...parts) => console.log('warn:', ...parts),
  error: (...parts) => console.log('error:', ...parts),
};

export async function serve(options) {
  class AppModule {}
  Module({ imports: [HooksBullMqModule.forRoot(options)], providers: [Work] })(AppModule);
  const app = await NestFactory.createApplicationContext(AppModule, { logger });

  let handOffs = 0;
  process.on('SIGUSR2', () => {
    const id = ++handOffs;
    app
      .get(HooksService)
      .runHook(new Ping(id))
      .then(
        () => 'stored',
        (error) => inspect(error, { depth: null }).replaceAll('\n', ' '),
      )
      .then((outcome) => console.log(`hand-off ${id}: ${outcome}`), console.error);
  });
  // No `process.exit`: the process must end because nothing is left open.
  process.once('SIGTERM', () => void app.close().then(() => options.connection.disconnect?.()));
  console.log('started');
}
