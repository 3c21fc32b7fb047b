import { HooksModule } from '../hooks.module.js';
import { formatHooks } from '../registry/format-hooks.js';
import { quoted } from '../support/text.js';
import { describeModules } from './describe-modules.js';
import { dynamicRootCure, findRoot } from './find-root.js';
import { preview } from './preview.js';
import type { DrawnMap, MapRequest } from './protocol.js';

/** The map of the app whose root module is among `exports`. Throws what would stop its boot. */
export async function drawMap(
  exports: Record<string, unknown>,
  request: MapRequest,
): Promise<DrawnMap> {
  const root = await findRoot(exports, request);
  const { container, missing } = await preview(root);
  if (![...container.values()].some(({ metatype }) => metatype === HooksModule)) {
    const cure = root.staticMethod
      ? `If it is added by a static method, ${dynamicRootCure(root)}`
      : "Import it, or name the app's root module.";
    throw new Error(`${quoted(root.name)} does not import \`HooksModule\`. ${cure}`);
  }

  const { hooks, warnings } = describeModules(container);
  if (root.staticMethod) {
    const among = missing.length > 0 ? `, such as ${missing.map(quoted).join(', ')}` : '';
    warnings.unshift(
      `The map leaves out what ${quoted(`${root.name}.${root.staticMethod}()`)} adds${among}. ` +
        `To include it, ${dynamicRootCure(root)}`,
    );
  }
  if (hooks.length === 0) warnings.push(`${quoted(root.name)} has no actions.`);

  const { format } = request;
  const map = format === 'json' ? JSON.stringify(hooks, null, 2) : formatHooks(hooks, format);
  return { map, warnings };
}
