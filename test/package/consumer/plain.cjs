// An app that needs no compiler.
require('reflect-metadata');
const { deepStrictEqual } = require('node:assert');
const { NestFactory } = require('@nestjs/core');
const { HooksModule, HooksService } = require('nest-hooks');

class Ping {
  at = new Date(0);
}

async function main() {
  const app = await NestFactory.createApplicationContext(HooksModule, {
    logger: ['error', 'warn'],
  });
  const hooks = app.get(HooksService);
  const seen = [];
  hooks.on(Ping, ({ at }) => void seen.push(at), { name: 'note', defer: true });
  await hooks.runHook(new Ping());
  await app.close();
  deepStrictEqual(seen, [new Date(0)]);
  console.log('ok');
}

void main();
