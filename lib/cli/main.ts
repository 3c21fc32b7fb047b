#!/usr/bin/env node
import { fork } from 'node:child_process';
import { join } from 'node:path';
import { errorMessage, quoted } from '../support/text.js';
import { HELP, parseArguments } from './arguments.js';
import { findModuleFile } from './module-file.js';
import { isReply, type MapReply, type MapRequest } from './protocol.js';

/**
 * The app is imported in a process of its own, whose standard output is our standard error. That
 * holds even for a logger that writes to the file descriptor, as pino does.
 */
function askAppProcess(request: MapRequest): Promise<MapReply> {
  return new Promise((resolve, reject) => {
    const child = fork(join(__dirname, 'app-process.js'), [JSON.stringify(request)], {
      stdio: ['ignore', 2, 2, 'ipc'],
    });
    let reply: MapReply | undefined;
    child.on('message', (message) => {
      if (isReply(message)) reply = message;
    });
    child.on('error', reject);
    child.on('close', (code, signal) => {
      if (reply) return resolve(reply);
      reject(
        new Error(
          `The process ended (${signal ?? `exit code ${code}`}) while ${quoted(request.file)} was ` +
            'loading. Look for a `process.exit()`, or a promise that never settles, in what it imports.',
        ),
      );
    });
  });
}

async function main(args: string[]): Promise<void> {
  const request = parseArguments(args);
  if (request === 'help') return console.log(HELP);

  const reply = await askAppProcess({ ...request, path: findModuleFile(request.file) });
  if ('error' in reply) throw new Error(reply.error);
  for (const warning of reply.warnings) console.error(`Warning: ${warning}`);
  if (reply.map) console.log(reply.map);
}

main(process.argv.slice(2)).catch((error: unknown) => {
  console.error(`nest-hooks: ${errorMessage(error)}`);
  process.exitCode = 1;
});
