// The entry point of the process that imports the app. It must load no Nest of its own.
import { errorMessage } from '../support/text.js';
import { importApp, importFailure, importMapper } from './import-app.js';
import { markReply, type DrawnMap, type MapReply, type MapRequest } from './protocol.js';

// Taken off, since the app may read its own arguments as it is imported.
const request: MapRequest = JSON.parse(process.argv.splice(2)[0]);
let hasReplied = false;

/** Exits outright: the app may have left a timer or a socket open. */
function reply(message: MapReply): void {
  if (hasReplied) return;
  hasReplied = true;
  process.send!(markReply(message), () => process.exit());
}

async function draw(): Promise<DrawnMap> {
  const exports = await importApp(request);
  const { drawMap } = await importMapper(request);
  return drawMap(exports, request);
}

process.on('uncaughtException', (error) => reply({ error: importFailure(request, error).message }));
process.on('disconnect', () => process.exit());
// Or an import that waits for a promise which nothing can settle would keep this process for good.
process.channel?.unref();

draw().then(reply, (error: unknown) => reply({ error: errorMessage(error) }));
